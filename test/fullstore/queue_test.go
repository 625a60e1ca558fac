package fullstore_test

import (
	"encoding/json"
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestFullQueueSaysBusyAndLeavesRoomToEmptyIt(t *testing.T) {
	// A submit that times out on a slow machine must be repeated within the retention time.
	b := newBacklog(t, 12*time.Second)
	b.Coordinator().Stop()
	var err error
	for err == nil {
		send := protocol.Call("mail", "send", letter{ID: fmt.Sprint(b.admitted.Load()), Text: noise(40 << 10)}).As("send")
		send.NoCompensation = true
		saga := protocol.Transaction{Steps: []protocol.Step{b.gate.Move(1).As("gate"), send}}
		if _, err = b.Client().Enqueue(Context(t), saga); err == nil {
			b.admitted.Add(1)
		}
	}
	Fails(t, err, protocol.ErrBusy, "queue is full")
	traffic := make(chan *nats.Msg, 1<<16)
	for _, subject := range []string{ns.Request(0), "_INBOX.>"} {
		_, err := b.Conn().ChanSubscribe(subject, traffic)
		Succeeds(t, err)
	}
	b.Coordinator().Restart()
	QueueEmpties(t, b.Env)
	b.drains()
	most := mostSubmitsAtOnce(t, traffic)
	Equal(t, fmt.Sprintf("%d of %d large messages at once are few", most, b.admitted.Load()), most > 0 && most < 15, true)
}

// mostSubmitsAtOnce goes through requests and replies in the order in which they were sent.
func mostSubmitsAtOnce(t *testing.T, traffic chan *nats.Msg) (most int) {
	t.Helper()
	ids, open := map[string]string{}, map[string]bool{}
	for range len(traffic) {
		var request protocol.Request
		if msg := <-traffic; msg.Subject != ns.Request(0) {
			delete(open, ids[msg.Subject])
		} else if Succeeds(t, json.Unmarshal(msg.Data, &request)); request.Queued != nil {
			ids[msg.Reply], open[request.Transaction.ID] = request.Transaction.ID, true
		}
		most = max(most, len(open))
	}
	return most
}
