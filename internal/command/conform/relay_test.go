package conform_test

import (
	"encoding/json"
	"strings"
	"sync"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/command/conform"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// behind is the namespace of a sound agent, which a relay makes look broken.
const behind subjects.Namespace = "behind"

// fault is a way to break an agent. Each hook may change what it gets, and reports whether to drop it.
type fault struct {
	// duty is the one that must fail.
	duty   int
	config agent.Config
	// record sees the records of both directions, and announcement sees a message before it is passed on.
	record       func(*relay, *protocol.Record) (drop bool)
	announcement func(r *relay, heard *protocol.Announcement, msg *nats.Msg) (drop bool)
}

// relay passes everything between the test's namespace and the agent's, one message at a time.
type relay struct {
	fault
	store  *memory.Store
	writer *jetstream.Writer

	mu sync.Mutex
	// passed counts the records of each branch by kind, and announced the announcements of each replica.
	passed    map[protocol.BranchKey]map[protocol.Kind]int
	announced map[string]int
	// noticed is for a fault to keep its own state in.
	noticed bool
}

func startRelay(s *site, f fault) *relay {
	link := s.link(behind)
	conn, front := link.Conn(), conform.Namespace
	f.config.Namespace = behind
	r := &relay{fault: f, writer: link.NewWriter(), passed: map[protocol.BranchKey]map[protocol.Kind]int{}, announced: map[string]int{}}
	s.Cleanup(r.writer.Close)
	r.mu.Lock()
	defer r.mu.Unlock()
	frames := func(from, to subjects.Namespace) nats.MsgHandler {
		return func(msg *nats.Msg) {
			setAside := func(line []byte, _ error) { _ = conn.Publish(front.Unreadable(name), line) }
			for _, record := range jetstream.ParseFrame(msg.Header.Get("Syncpoint-Version"), msg.Data, setAside) {
				r.pass(string(to)+strings.TrimPrefix(msg.Subject, string(from)), record)
			}
		}
	}
	for subject, handle := range map[string]nats.MsgHandler{
		front.ToAgent(name, ""):      frames(front, behind),
		front.ToAgent(name, "*"):     frames(front, behind),
		"behind.agent.counter.out.*": frames(behind, front),
		front.RollCall():             func(*nats.Msg) { _ = conn.Publish(behind.RollCall(), nil) },
		behind.Announce(name):        func(msg *nats.Msg) { r.announce(s, link, msg) },
	} {
		_, err := conn.Subscribe(subject, func(msg *nats.Msg) {
			r.mu.Lock()
			defer r.mu.Unlock()
			handle(msg)
		})
		must(s.T, err)
	}
	r.store = serveMemory(s, f.config)
	return r
}

func (r *relay) pass(subject string, record protocol.Record) {
	if r.passed[record.BranchKey] == nil {
		r.passed[record.BranchKey] = map[protocol.Kind]int{}
	}
	if r.record == nil || !r.record(r, &record) {
		r.writer.Send(subject, &record)
	}
	r.passed[record.BranchKey][record.Kind]++
}

// announce registers the agent where it runs. It passes every announcement on as a request, since
// the agent does not notice when the test deletes a stream.
func (r *relay) announce(s *site, link *jetstream.Link, msg *nats.Msg) {
	var heard protocol.Announcement
	if json.Unmarshal(msg.Data, &heard) != nil {
		return
	}
	if msg.Reply != "" && link.EnsureAgent(s.Context(), name, heard.Replica, jetstream.Storage{}) == nil {
		_ = msg.Respond([]byte("{}"))
	}
	onward := &nats.Msg{Subject: conform.Namespace.Announce(name), Reply: nats.NewInbox()}
	if r.announcement == nil || !r.announcement(r, &heard, onward) {
		onward.Data, _ = json.Marshal(heard) //nolint:errchkjson // It was JSON a moment ago.
		_ = link.Conn().PublishMsg(onward)
	}
	r.announced[heard.Replica]++
}

// answer acknowledges a request in the agent's place.
func (r *relay) answer(request *protocol.Record, outcome protocol.Outcome, reason *protocol.Reason) {
	reply := protocol.Record{Kind: protocol.KindAck, BranchKey: request.BranchKey, Answers: request.Kind, Outcome: outcome, Reason: reason}
	for replica := range r.announced {
		reply.Replica = max(reply.Replica, replica)
	}
	r.writer.Send(conform.Namespace.FromAgent(name, request.Shard), &reply)
}

// rerun applies an add to the store again, if its record has been answered before.
func (r *relay) rerun(record *protocol.Record, kind protocol.Kind, sign int64) {
	var in change
	passed := r.passed[record.BranchKey]
	answered := record.Kind == kind && passed[kind] > 0 && passed[protocol.KindAck] > 0
	if answered && len(record.Calls) == 1 && json.Unmarshal(record.Calls[0].Args, &in) == nil {
		r.store.Set(in.Key, r.store.Get(in.Key)+sign*in.Amount)
	}
}
