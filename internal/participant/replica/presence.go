package replica

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func (r *Replica) announcement(leaving bool) *nats.Msg {
	r.mu.Lock()
	seen := r.machine.Seen()
	deaf := !r.hasRead || errors.Is(r.troubles[subjects.AgentConsumer("")], jetstream.ErrCannotRead)
	r.mu.Unlock()
	msg := &nats.Msg{Subject: r.link.Namespace().Announce(r.config.Agent)}
	msg.Data, _ = json.Marshal(protocol.Announcement{ //nolint:errchkjson // Plain fields.
		Version: protocol.Version, Replica: r.config.Replica, Declaration: r.config.Declaration(), Seen: seen, Leaving: leaving,
		Place: r.worker.Store().Place, Replaces: r.config.Replaces,
	})
	if deaf {
		msg.Header = nats.Header{subjects.DeafHeader: {"true"}}
	}
	return msg
}

// announce sends a heartbeat. A lost one is made up for by the next.
func (r *Replica) announce(leaving bool) {
	if conn := r.link.Conn(); conn.IsConnected() && r.life.Err() == nil {
		_ = conn.PublishMsg(r.announcement(leaving))
	}
}

// register is an announcement that waits until a coordinator has stored the
// declaration, and made the stream and the consumers.
func (r *Replica) register(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	msg, err := rpc.Request(ctx, r.link.Conn(), r.announcement(false))
	if errors.Is(err, nats.ErrNoResponders) || errors.Is(err, context.DeadlineExceeded) {
		return errStarting
	}
	var response protocol.Response
	if err == nil {
		err = json.Unmarshal(msg.Data, &response)
	}
	if err == nil && response.Error != nil {
		if err = response.Error; errors.Is(err, protocol.ErrWrongState) {
			r.fail(err)
		}
	}
	if err != nil {
		return fmt.Errorf("register the agent: %w", err)
	}
	return nil
}

// reportReading handles a reader's status. A replica goes online once it reads the agent's shared consumer, and it
// tells the coordinators so before it reports itself ready. If no coordinator answers, a later heartbeat tells
// them.
func (r *Replica) reportReading(consumer string, err error) {
	if err == nil && consumer == subjects.AgentConsumer("") {
		r.mu.Lock()
		first := !r.hasRead
		r.hasRead = true
		r.troubles[consumer] = errStarting
		r.mu.Unlock()
		if first {
			_ = r.register(r.life)
		}
	}
	r.report(consumer, err)
}

// Redeclare tells the coordinators of a change to the operations. If none answers, a
// later heartbeat does.
func (r *Replica) Redeclare() {
	if r.link.Conn().IsConnected() {
		_ = r.register(r.life)
	}
}

func (r *Replica) answerRollCalls() (*nats.Subscription, error) {
	return r.link.Conn().Subscribe(r.link.Namespace().RollCall(), func(msg *nats.Msg) {
		r.announce(false)
		// A roll call with a body comes from a new owner, which knows nothing of the
		// questions that its predecessor left unanswered.
		if len(msg.Data) > 0 {
			r.step(func(now time.Time) {
				r.machine.Hurry(now)
				r.machine.Tick(now)
			})
		}
	})
}
