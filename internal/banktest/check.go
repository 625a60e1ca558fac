package banktest

import (
	"context"
	"encoding/json"
	"errors"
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

// Context ends after a minute, so that a call that hangs fails its own test.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// Answer is what a call returned.
type Answer struct {
	protocol.Result
	Err error
}

// Got makes an Answer.
func Got(result protocol.Result, err error) Answer { return Answer{result, err} }

// Go runs a call beside the test.
func Go(call func() (protocol.Result, error)) <-chan Answer {
	answer := make(chan Answer, 1)
	go func() { answer <- Got(call()) }()
	return answer
}

// Submit runs a transaction beside the test.
func Submit(t testing.TB, env *testenv.Env, id string, options protocol.Options, branches ...protocol.Branch) <-chan Answer {
	ctx := Context(t)
	return Go(func() (protocol.Result, error) {
		return env.Client().Submit(ctx, protocol.Transaction{ID: id, Options: options, Branches: branches})
	})
}

// Is ends the test unless the outcome is the one given, and the error goes with it.
func (a Answer) Is(t testing.TB, outcome protocol.Outcome) protocol.Result {
	t.Helper()
	want := protocol.Result{Outcome: outcome}.Err()
	if a.Outcome != outcome || !errors.Is(a.Err, want) {
		t.Fatalf("the outcome is %q with error %v, want %s\n%+v", a.Outcome, a.Err, outcome, a.Result)
	}
	return a.Result
}

// RolledBack ends the test unless the transaction rolled back for the reason given.
func (a Answer) RolledBack(t testing.TB, code protocol.ReasonCode) protocol.Result {
	t.Helper()
	if result := a.Is(t, protocol.RolledBack); result.Reason == nil || result.Reason.Code != code {
		t.Fatalf("the reason is %v, want %s", result.Reason, code)
	}
	return a.Result
}

// Fails ends the test unless the error matches the target and has each of the texts.
func Fails(t testing.TB, err, target error, texts ...string) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Fatalf("the error is %v, want %v", err, target)
	}
	for _, text := range texts {
		if !strings.Contains(err.Error(), text) {
			t.Errorf("the error %q does not say %q", err, text)
		}
	}
}

// Succeeds ends the test at an error.
func Succeeds(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal reports a value that is not the one wanted.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Reaches waits for a channel to close, or to give a value.
func Reaches[T any](t testing.TB, reached <-chan T) T {
	t.Helper()
	select {
	case value := <-reached:
		return value
	case <-Context(t).Done():
		t.Fatal("the point was not reached")
		panic("unreachable")
	}
}

// Until waits until the transaction passes the test, and returns it.
func Until(t testing.TB, env *testenv.Env, id, what string, test func(protocol.Result) bool) protocol.Result {
	t.Helper()
	var result protocol.Result
	ctx := Context(t)
	env.Eventually(id+" "+what, func() bool {
		var err error
		result, err = env.Client().Lookup(ctx, id)
		return err == nil && test(result)
	})
	return result
}

// UntilState waits until the transaction is in the state.
func UntilState(t testing.TB, env *testenv.Env, id string, state protocol.State) protocol.Result {
	t.Helper()
	return Until(t, env, id, "is "+string(state), func(r protocol.Result) bool { return r.State == state })
}

// Count counts the events of a kind in a timeline, with their repeats.
func Count(r protocol.Result, kind protocol.EventKind) int {
	count := 0
	for _, event := range r.Timeline {
		if event.Kind == kind {
			count += 1 + event.Repeats
		}
	}
	return count
}

// Tap hears what is published in the default namespace.
type Tap struct {
	t    testing.TB
	conn *nats.Conn
	sub  *nats.Subscription
	mu   sync.Mutex
	msgs []*nats.Msg
}

// NewTap starts to listen.
func NewTap(t testing.TB, env *testenv.Env) *Tap {
	t.Helper()
	conn := must[*nats.Conn](t)(nats.Connect(env.URL()))
	t.Cleanup(conn.Close)
	sub := must[*nats.Subscription](t)(conn.SubscribeSync(string(subjects.Default) + ".>"))
	Succeeds(t, conn.Flush())
	return &Tap{t: t, conn: conn, sub: sub}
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
		if r.Kind != protocol.KindResync && r.Kind != protocol.KindPending && r.Kind != protocol.KindWatermark && !slices.Contains(kinds, string(r.Kind)) {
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
	Succeeds(t, env.Conn().PublishMsg(&nats.Msg{
		Subject: subjects.Default.ToAgent(agent, ""), Header: nats.Header{"Syncpoint-Version": {"1"}}, Data: must[[]byte](t)(json.Marshal(record)),
	}))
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
