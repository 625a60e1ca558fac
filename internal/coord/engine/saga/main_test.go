package saga_test

import (
	"encoding/json"
	"reflect"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/flow"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const day = 24 * time.Hour

var (
	cancel    = protocol.Request{Verb: protocol.VerbCancel}
	retry     = protocol.Request{Verb: protocol.VerbRetry}
	terminate = protocol.Request{Verb: protocol.VerbTerminate}
	forget    = protocol.Request{Verb: protocol.VerbForget}
)

func markDone(step, result string) protocol.Request {
	return protocol.Request{Verb: protocol.VerbRetry, Step: step, Value: raw(result)}
}

func markRefused(step string) protocol.Request {
	return protocol.Request{Verb: protocol.VerbNotDone, Step: step}
}

func signal(name, value string) protocol.Request {
	return protocol.Request{Verb: protocol.VerbSignal, Signal: name, Value: raw(value)}
}

func answer(token, value string) protocol.Request {
	return protocol.Request{Verb: protocol.VerbAnswer, Token: token, Value: raw(value)}
}

func refuseLater(token string) protocol.Request {
	return protocol.Request{Verb: protocol.VerbAnswer, Token: token, Outcome: protocol.RolledBack, Message: "declined"}
}

func raw(text string) json.RawMessage {
	if text == "" {
		return nil
	}
	return json.RawMessage(text)
}

// call, outside and the other makers of steps give the step and its effect the same name.
func call(name string) protocol.Step    { return Call(DB, name).As(name) }
func outside(name string) protocol.Step { return Call(API, name).As(name) }
func wait(name string) protocol.Step    { return protocol.Step{Name: name, Signal: name} }

// twoPhase has a second effect, whose name ends in 2.
func twoPhase(name string) protocol.Step {
	return protocol.Step{
		Name:     name,
		Branches: []protocol.Branch{Call(DB, name), Call(OtherDB, name+"2")},
		Undo:     []protocol.Branch{Reverse(DB, name), Reverse(OtherDB, name+"2")},
	}
}

func child(s *Shard, name string, steps ...protocol.Step) protocol.Step {
	return protocol.Step{Name: name, Function: inTurn(s, steps...)}
}

func pivot(step protocol.Step) protocol.Step {
	step.Pivot = true
	return step
}

func kept(step protocol.Step) protocol.Step {
	step.NoCompensation = true
	return step
}

func after(step protocol.Step, names ...string) protocol.Step {
	step.After = append([]string{}, names...)
	return step
}

func within(step protocol.Step, timeout time.Duration) protocol.Step {
	step.Timeout = protocol.Duration(timeout)
	return step
}

func tries(step protocol.Step, count int) protocol.Step {
	step.Retry.Tries = count
	return step
}

func when(step protocol.Step, path string) protocol.Step {
	step.When = raw(`{"$from":"` + path + `"}`)
	return step
}

func withDeadline(timeout time.Duration, steps ...protocol.Step) protocol.Transaction {
	return protocol.Transaction{Steps: steps, Options: protocol.Options{Timeout: protocol.Duration(timeout)}}
}

// inTurn makes a function that runs the steps one after another, and returns the first error.
func inTurn(s *Shard, steps ...protocol.Step) *protocol.Branch {
	return s.Function(func(f *flow.Run) error {
		for _, step := range steps {
			if err := run(f, step); err != nil {
				return err
			}
		}
		return nil
	})
}

// run takes a step with nothing but a name for a recorded value.
func run(f *flow.Run, step protocol.Step) (err error) {
	switch {
	case step.Sleep != 0:
		flow.Sleep(f, step.Name, time.Duration(step.Sleep))
	case reflect.DeepEqual(step, protocol.Step{Name: step.Name}):
		flow.Record(f, step.Name, func() int { return 7 })
	default:
		_, err = Start(f, step).Wait()
	}
	return err
}

// starter submits a saga with the steps, one after another.
type starter func(s *Shard, steps ...protocol.Step)

func asFunction(s *Shard, steps ...protocol.Step) {
	s.Submit(protocol.Transaction{Function: inTurn(s, steps...)})
}

// inBothForms runs a test of a rule that holds for listed sagas and for functions.
func inBothForms(t *testing.T, test func(t *testing.T, s *Shard, start starter)) {
	t.Parallel()
	for form, start := range map[string]starter{"listed": (*Shard).Saga, "function": asFunction} {
		t.Run(form, func(t *testing.T) { Run(t, func(t *testing.T, s *Shard) { test(t, s, start) }) })
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
