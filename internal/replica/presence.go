package replica

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func (r *Replica) announcement(leaving bool) []byte {
	r.mu.Lock()
	seen := r.machine.Seen()
	r.mu.Unlock()
	data, _ := json.Marshal(protocol.Announcement{ //nolint:errchkjson // Plain fields.
		Version: protocol.Version, Replica: r.config.Replica, Declaration: r.config.Declaration(), Seen: seen, Leaving: leaving,
	})
	return data
}

// announce sends a heartbeat. A lost one is made up for by the next.
func (r *Replica) announce(leaving bool) {
	if conn := r.link.Conn(); conn.IsConnected() && r.life.Err() == nil {
		_ = conn.Publish(r.link.Namespace().Announce(r.config.Agent), r.announcement(leaving))
	}
}

// register is an announcement that waits until a coordinator has stored the
// declaration, and made the stream and the consumers.
func (r *Replica) register(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	msg, err := r.link.Conn().RequestWithContext(ctx, r.link.Namespace().Announce(r.config.Agent), r.announcement(false))
	if errors.Is(err, nats.ErrNoResponders) || errors.Is(err, context.DeadlineExceeded) {
		return errStarting
	}
	var response protocol.Response
	if err == nil {
		err = json.Unmarshal(msg.Data, &response)
	}
	if err == nil && response.Error != nil {
		err = response.Error
	}
	if err != nil {
		return fmt.Errorf("register the agent: %w", err)
	}
	return nil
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
