package banktest

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// Quiet is a logger that says nothing.
var Quiet = slog.New(slog.DiscardHandler)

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

// WantSpans checks the span tree of an id. The first line break of want does not count.
func WantSpans(t testing.TB, env *testenv.Env, id, want string) {
	t.Helper()
	if got := env.SpanTree(id); got != strings.TrimPrefix(want, "\n") {
		t.Errorf("the spans are\n%swant%s", got, want)
	}
}

// Steps gives the states of a saga's steps, such as "hold:compensated give:refused".
func Steps(r protocol.Result) string {
	parts := make([]string, len(r.Steps))
	for i, step := range r.Steps {
		parts[i] = step.Name + ":" + string(step.State)
	}
	return strings.Join(parts, " ")
}
