package banktest

import (
	"encoding/json"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// Tap hears what is published in the default namespace.
type Tap struct {
	t    testing.TB
	env  *testenv.Env
	conn *nats.Conn
	sub  *nats.Subscription
	mu   sync.Mutex
	msgs []*nats.Msg
}

// NewTap starts to listen.
func NewTap(t testing.TB, env *testenv.Env) *Tap {
	t.Helper()
	conn := Connect(t, env.URL())
	sub := must[*nats.Subscription](t)(conn.SubscribeSync(string(subjects.Default) + ".>"))
	Succeeds(t, conn.Flush())
	return &Tap{t: t, env: env, conn: conn, sub: sub}
}

// Messages gives those so far whose subjects have the prefix.
func (tap *Tap) Messages(prefix string) []*nats.Msg {
	tap.mu.Lock()
	defer tap.mu.Unlock()
	_ = tap.conn.Flush()
	for pending, _, _ := tap.sub.Pending(); pending > 0; pending-- {
		tap.msgs = append(tap.msgs, must[*nats.Msg](tap.t)(tap.sub.NextMsg(time.Second)))
	}
	return slices.DeleteFunc(slices.Clone(tap.msgs), func(msg *nats.Msg) bool { return !strings.HasPrefix(msg.Subject, prefix) })
}

// Records gives those that were sent to or by an agent.
func (tap *Tap) Records(agent string) []protocol.Record {
	var records []protocol.Record
	for _, msg := range tap.Messages(strings.TrimSuffix(subjects.Default.AgentSubjects(agent), ">")) {
		records = append(records, jetstream.ParseFrame(msg.Header.Get("Syncpoint-Version"), msg.Data, func([]byte, error) {})...)
	}
	return records
}

// Kinds names the records to and from an agent in order, without those that a slow machine adds:
// repeats, resyncs and their answers.
func (tap *Tap) Kinds(agent string) string {
	var kinds []string
	for _, r := range tap.Records(agent) {
		upkeep := []protocol.Kind{protocol.KindResync, protocol.KindPending, protocol.KindWatermark, protocol.KindSweep}
		if !slices.Contains(upkeep, r.Kind) && r.Answers != protocol.KindSweep && !slices.Contains(kinds, string(r.Kind)) {
			kinds = append(kinds, string(r.Kind))
		}
	}
	return strings.Join(kinds, " ")
}

// Notices counts the notices of a kind.
func (tap *Tap) Notices(kind protocol.NoticeKind) int {
	count := 0
	for _, msg := range tap.Messages(subjects.Default.Notice()) {
		if strings.Contains(string(msg.Data), `"kind":"`+string(kind)+`"`) {
			count++
		}
	}
	return count
}

// Inject sends an agent a record as a coordinator would, and returns the next answer to a record
// of that kind.
func Inject(t testing.TB, env *testenv.Env, tap *Tap, agent string, record protocol.Record) protocol.Record {
	t.Helper()
	before := len(tap.Records(agent))
	Send(t, env, agent, "", record)
	var answer protocol.Record
	env.Eventually("the agent has answered", func() bool {
		for _, answer = range tap.Records(agent)[before:] {
			if answer.Answers == record.Kind && answer.BranchKey == record.BranchKey {
				return true
			}
		}
		return false
	})
	return answer
}

// Send sends a record to one replica of an agent, or to any if replica is empty.
func Send(t testing.TB, env *testenv.Env, agent, replica string, record protocol.Record) {
	t.Helper()
	publish(t, env, subjects.Default.ToAgent(agent, replica), record)
}

// Report sends a record to the coordinator as an agent would.
func Report(t testing.TB, env *testenv.Env, agent string, record protocol.Record) {
	t.Helper()
	publish(t, env, subjects.Default.FromAgent(agent, record.Shard), record)
}

func publish(t testing.TB, env *testenv.Env, subject string, record protocol.Record) {
	t.Helper()
	Succeeds(t, env.Conn().PublishMsg(&nats.Msg{
		Subject: subject, Header: nats.Header{"Syncpoint-Version": {"1"}}, Data: must[[]byte](t)(json.Marshal(record)),
	}))
}

// Replicas waits for the heartbeats of so many replicas of an agent, and names them.
func (tap *Tap) Replicas(agent string, count int) []string {
	var names []string
	tap.env.Eventually("all replicas were heard", func() bool {
		for _, msg := range tap.Messages(subjects.Default.Announce(agent)) {
			var heard protocol.Announcement
			if json.Unmarshal(msg.Data, &heard) == nil && !slices.Contains(names, heard.Replica) {
				names = append(names, heard.Replica)
			}
		}
		return len(names) >= count
	})
	return names
}
