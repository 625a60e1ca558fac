package conform

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// replica is what one of the agent's processes has announced.
type replica struct {
	first, last time.Time
	// silence is the longest time between two announcements.
	silence time.Duration
	// Registrations are the announcements that came as requests.
	announcements, registrations int
	seen                         []protocol.Sighting
}

// hear takes an announcement. Like a coordinator, it makes the consumers for a replica that is new or asks.
func (w *wire) hear(ctx context.Context, msg *nats.Msg) {
	if len(msg.Data) == 0 {
		// This asks for a relay, which the test does not offer.
		return
	}
	var heard protocol.Announcement
	err := json.Unmarshal(msg.Data, &heard)
	if err == nil && (heard.Version != protocol.Version || heard.Declaration.Name != w.agent) {
		err = fmt.Errorf("it has version %d and the name %.80q, and needs %d and %q",
			heard.Version, heard.Declaration.Name, protocol.Version, w.agent)
	}
	var known bool
	w.update(func() { known = w.replicas[heard.Replica] != nil })
	err = cmp.Or(err, subjects.CheckName("replica", heard.Replica))
	if err == nil && !heard.Leaving && (!known || msg.Reply != "") {
		err = w.link.EnsureAgent(ctx, w.agent, heard.Replica, jetstream.Storage{})
	}
	w.update(func() {
		switch {
		case err != nil:
			w.trouble = fmt.Errorf("the announcement of agent %s cannot be registered: %w", w.agent, err)
		case heard.Leaving:
			delete(w.replicas, heard.Replica)
		default:
			w.note(heard, msg.Reply != "")
		}
	})
	if err == nil && w.link.Namespace().IsReplySubject(msg.Reply) {
		_ = msg.Respond([]byte("{}"))
	}
}

func (w *wire) note(heard protocol.Announcement, registers bool) {
	now := time.Now()
	r := cmp.Or(w.replicas[heard.Replica], &replica{first: now, last: now})
	r.silence, r.last, r.seen = max(r.silence, now.Sub(r.last)), now, heard.Seen
	r.announcements++
	if registers {
		r.registrations++
	}
	w.replicas[heard.Replica], w.latest = r, heard
}

func (w *wire) callRoll() { _ = w.link.Conn().Publish(w.link.Namespace().RollCall(), nil) }

// replicaNames lists the replicas that have announced themselves and have not left.
func (w *wire) replicaNames() (names []string) {
	w.update(func() { names = slices.Sorted(maps.Keys(w.replicas)) })
	return names
}

// awaitReplica waits for a condition on a replica, and gives its state then.
func (w *wire) awaitReplica(
	ctx context.Context, name string, timeout time.Duration, condition func(replica) bool,
) (state replica, met bool) {
	met = w.until(ctx, timeout, func() bool {
		state = *cmp.Or(w.replicas[name], &state)
		return condition(state)
	})
	return state, met
}

func (w *wire) replicaState(name string) (state replica) {
	w.update(func() { state = *cmp.Or(w.replicas[name], &state) })
	return state
}
