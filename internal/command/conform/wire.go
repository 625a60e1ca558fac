package conform

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

const (
	// journalPrefix starts the identity of each run's journal, so that a run knows what an earlier one has left.
	journalPrefix = "c04f04"
	// Watermarks are tried on sweptShard, where they cannot touch the other checks.
	shards, sweptShard = 2, 1
	// A request is repeated after a silence, and sooner after a failure.
	repeatAfter, retryAfter = time.Second, 50 * time.Millisecond
)

// wire is the coordinator's end of the link to one agent. It keeps all that the agent says.
type wire struct {
	link           *jetstream.Link
	agent          string
	journal, epoch string
	writer         *jetstream.Writer
	subscriptions  []*nats.Subscription
	stop           context.CancelFunc
	readers        sync.WaitGroup

	mu sync.Mutex
	// changed is closed and replaced whenever something below changes.
	changed  chan struct{}
	sequence uint64
	received []protocol.Record
	// malformed describes what the agent sent that a coordinator could not use.
	malformed []string
	// setAside has the lines that were published as unreadable.
	setAside []string
	replicas map[string]*replica
	latest   protocol.Announcement
	// trouble is why the latest announcement did not register its replica.
	trouble error
}

func randomHex(digits int) string {
	random := make([]byte, digits/2)
	_, _ = rand.Read(random)
	return hex.EncodeToString(random)
}

// listen makes the streams and consumers, and starts to register the agent's replicas.
func listen(ctx context.Context, link *jetstream.Link, agent string) (*wire, error) {
	namespace := link.Namespace()
	running := namespace.Probe("conform-" + agent)
	if err := checkUnused(ctx, link, running); err != nil {
		return nil, err
	}
	if _, err := link.EnsureLayout(ctx, 0, jetstream.Storage{}); err != nil {
		return nil, process.WithStatus(process.ExitUnknown, err)
	}
	// The wire outlasts an interrupt, to clean up.
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	w := &wire{
		link: link, agent: agent, journal: journalPrefix + randomHex(16-len(journalPrefix)), epoch: randomHex(8),
		writer: link.NewWriter(), stop: stop, changed: make(chan struct{}), replicas: map[string]*replica{},
	}
	for subject, handle := range map[string]nats.MsgHandler{
		running:                     func(msg *nats.Msg) { _ = msg.Respond(nil) },
		namespace.Announce(agent):   func(msg *nats.Msg) { w.hear(ctx, msg) },
		namespace.Unreadable(agent): func(msg *nats.Msg) { w.update(func() { w.setAside = append(w.setAside, string(msg.Data)) }) },
	} {
		subscription, err := link.Conn().Subscribe(subject, handle)
		if err != nil {
			w.close()
			return nil, fmt.Errorf("subscribe to %s: %w", subject, err)
		}
		w.subscriptions = append(w.subscriptions, subscription)
	}
	for shard := range shards {
		w.readers.Go(func() { w.readShard(ctx, shard) })
	}
	w.callRoll()
	return w, nil
}

// checkUnused keeps the test away from real work, and from another test of the same agent.
func checkUnused(ctx context.Context, link *jetstream.Link, running string) error {
	answers := func(subject string) bool {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, err := link.Conn().RequestWithContext(ctx, subject, fmt.Appendf(nil, `{"version":%d,"verb":"info"}`, protocol.Version))
		return err == nil
	}
	namespace := link.Namespace()
	hasJournal, err := link.HasStream(ctx, namespace.JournalStream(0))
	switch {
	case err != nil:
		return process.WithStatus(process.ExitUnknown, fmt.Errorf("look for a journal in namespace %q: %w", namespace, err))
	case hasJournal || answers(namespace.Request(0)):
		return fmt.Errorf("namespace %q has a coordinator or its journal, and the test would disturb real work: "+
			"give the agent and --namespace one that no deployment uses", namespace)
	case answers(running):
		return errors.New("another `coord conform` is testing this agent: wait until it has ended")
	}
	return nil
}

func (w *wire) close() {
	for _, subscription := range w.subscriptions {
		_ = subscription.Unsubscribe()
	}
	w.stop()
	w.readers.Wait()
	w.writer.Close()
}

func (w *wire) readShard(ctx context.Context, shard int) {
	w.link.Read(ctx, jetstream.Reader{
		Agent: w.agent, Consumer: subjects.ShardConsumer(shard), Status: func(error) {},
		Ensure: func(ctx context.Context) error {
			return w.link.EnsureShardConsumer(ctx, w.agent, shard, jetstream.Storage{})
		},
		Unreadable: func(err error) { w.update(func() { w.malformed = append(w.malformed, err.Error()) }) },
		Handle: func(records []protocol.Record) {
			for _, r := range records {
				w.receive(shard, r)
			}
		},
	})
}

func (w *wire) receive(shard int, r protocol.Record) {
	if r.Journal != w.journal {
		// A run that was killed has left this branch behind.
		if r.Kind == protocol.KindResync && strings.HasPrefix(r.Journal, journalPrefix) {
			kind := protocol.KindRollback
			if r.Forced != nil {
				kind = protocol.KindNoted
			}
			w.writer.Send(w.link.Namespace().ToAgent(w.agent, r.Replica), &protocol.Record{Kind: kind, BranchKey: r.BranchKey})
		}
		return
	}
	w.update(func() {
		w.received = append(w.received, r)
		if r.Shard != shard || r.Replica == "" {
			w.malformed = append(w.malformed, fmt.Sprintf("on the subject of shard %d: %s", shard, show(r)))
		}
	})
}

// update runs a function that reads or changes what the wire has heard.
func (w *wire) update(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
	close(w.changed)
	w.changed = make(chan struct{})
}

// until waits for a condition on what the wire has heard, and reports whether it came true in time.
func (w *wire) until(ctx context.Context, timeout time.Duration, condition func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for {
		w.mu.Lock()
		met, changed := condition(), w.changed
		w.mu.Unlock()
		if met || ctx.Err() != nil {
			return met
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// now gives the place from which await finds the records that have yet to come.
func (w *wire) now() (place int) {
	w.update(func() { place = len(w.received) })
	return place
}

// await gives the first record from a place on that passes the test, and the place after it. The
// record is zero if none comes in time.
func (w *wire) await(
	ctx context.Context, from int, timeout time.Duration, test func(protocol.Record) bool,
) (found protocol.Record, next int) {
	next = from
	w.until(ctx, timeout, func() bool {
		i := slices.IndexFunc(w.received[from:], test)
		if i >= 0 {
			found, next = w.received[from+i], from+i+1
		}
		return i >= 0
	})
	return found, next
}

// send queues a record for one replica, or for any replica if the name is empty.
func (w *wire) send(replica string, r protocol.Record) {
	w.update(func() {
		w.sequence++
		r.Position = protocol.Position{Epoch: w.epoch, Sequence: w.sequence}
	})
	w.writer.Send(w.link.Namespace().ToAgent(w.agent, replica), &r)
}

// replyTo gives the test for a reply to the request.
func replyTo(request protocol.Record) func(protocol.Record) bool {
	return func(r protocol.Record) bool {
		toOtherCall := r.Kind == protocol.KindReturn && r.Reason == nil && r.Done != request.Done+len(request.Calls)
		return r.BranchKey == request.BranchKey && r.Answers == request.Kind && !toOtherCall
	}
}

// exchange repeats a request, as a coordinator does, until a reply ends it. It gives the latest
// reply, which is zero if none came.
func (w *wire) exchange(
	ctx context.Context, replica string, request protocol.Record, timeout time.Duration, ends func(protocol.Record) bool,
) (latest protocol.Record) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for from := w.now(); ctx.Err() == nil; request.Repeat++ {
		w.send(replica, request)
		for wait := repeatAfter; ; wait = retryAfter {
			var reply protocol.Record
			if reply, from = w.await(ctx, from, wait, replyTo(request)); reply.Kind == "" {
				break
			}
			latest = reply
			if ends(reply) {
				return reply
			}
		}
	}
	return latest
}
