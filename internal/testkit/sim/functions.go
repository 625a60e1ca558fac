package sim

import (
	"encoding/json"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// code is the body of a function, whose input is its number.
type code func(f *flow.Run, replica *replica) error

func (w *world) define(body code) *protocol.Branch {
	w.functions = append(w.functions, body)
	return &protocol.Branch{Agent: pick(w, w.agents...).name, Op: "function", Args: json.RawMessage(strconv.Itoa(len(w.functions) - 1))}
}

func (r *replica) runFunction(run *function.Run, input json.RawMessage) (json.RawMessage, *protocol.Reason) {
	number, _ := strconv.Atoi(string(input))
	if err := r.functions[number]((*flow.Run)(run), r); err != nil {
		return nil, &protocol.Reason{Code: protocol.ReasonRefused, Message: err.Error()}
	}
	return input, nil
}

// planned gives the results of the story's steps in order, without the function and the waits.
func (s *story) planned(result *protocol.Result) []protocol.StepResult {
	steps := make([]protocol.StepResult, len(s.steps))
	for _, step := range result.Steps {
		if number, is := strings.CutPrefix(step.Name, "s"); is {
			i, _ := strconv.Atoi(number)
			steps[i] = step
		}
	}
	return steps
}

// addWaits puts sleeps and signals between the steps. A signal's value decides whether the step after it runs.
func (w *world) addWaits(s *story, steps []protocol.Step) (with []protocol.Step) {
	for i, step := range steps {
		name := "w" + strconv.Itoa(i)
		switch kind := w.random.IntN(8); {
		case step.After != nil:
		case kind == 0:
			with = append(with, protocol.Step{Name: name, Sleep: protocol.Duration(w.upTo(2 * linkTimeout))})
		case kind == 1:
			value := step.Pivot || w.chance(0.6)
			for _, e := range s.steps[i] {
				e.skipped = !value
			}
			if !step.Pivot {
				step.When = json.RawMessage(`{"$from":"` + name + `"}`)
			}
			with = append(with, protocol.Step{Name: name, Signal: name})
			if s.pivot == nil {
				with[len(with)-1].Timeout = protocol.Duration(pick(w, 0, w.upTo(4*linkTimeout)))
			}
			s.signals = append(s.signals, protocol.Request{
				Verb: protocol.VerbSignal, ID: s.id, Signal: name, Value: json.RawMessage(strconv.FormatBool(value)),
			})
			w.signal(s.signals[len(s.signals)-1])
		}
		with = append(with, step)
	}
	return with
}

// signal sends until the saga is there to take it, and now and then once more.
func (w *world) signal(signal protocol.Request) {
	w.spawn(func(p *process) {
		for p.sleep(w.upTo(pick(w, linkTimeout/20, 2*linkTimeout))) {
			request := signal
			response := p.call(&request)
			if response.Error == nil {
				w.marks["a signal that is taken"]++
			}
			missing := response.Error != nil && response.Error.Code != protocol.CodeWrongState
			if w.now > 2*stormLength || (!missing && w.chance(0.7)) {
				return
			}
		}
	})
}

// asFunction gives the saga as a function that has the same steps. It goes on after some refusals, tosses a coin for
// some steps, and gives others to child sagas. Replicas that are not old have new code, with a step more.
func (w *world) asFunction(s *story, tx *protocol.Transaction) {
	steps, messages := tx.Steps, tx.Publish
	tossed, inserts := map[string]bool{}, w.upgrading && w.chance(0.5)
	for i := range steps {
		step := &steps[i]
		number, isWork := strings.CutPrefix(step.Name, "s")
		index, _ := strconv.Atoi(number)
		if !isWork || step.Pivot {
			continue
		}
		if w.chance(0.3) && !w.restoring {
			tossed[step.Name] = w.chance(0.5)
			for _, e := range s.steps[index] {
				e.optional = true
			}
		}
		if w.chance(0.25) && !w.mending && !step.NoCompensation {
			inner := *step
			inner.After, inner.When = nil, nil
			child := w.define(func(f *flow.Run, _ *replica) error {
				w.marks["a turn of a child saga"]++
				_, err := start(f, inner)()
				return err
			})
			*step = protocol.Step{Name: step.Name, After: step.After, When: step.When, Function: child}
		}
	}
	tx.Steps, tx.Publish = nil, nil
	tx.Function = w.define(func(f *flow.Run, r *replica) error {
		if inserts && (!r.old || !w.stormy()) {
			flow.Sleep(f, "new", time.Millisecond)
		}
		var waits []func() error
		var signalled json.RawMessage
		for i, step := range steps {
			tosses, mayFail := tossed[step.Name]
			conditionHolds := step.When == nil || string(signalled) == "true"
			if conditionHolds && (!tosses || flow.Record(f, "coin of "+step.Name, func() bool { return w.chance(0.7) })) {
				wait := start(f, step)
				waits = append(waits, func() (err error) {
					signalled, err = wait()
					if err != nil && mayFail {
						w.marks["a refusal that a function handles"]++
						return nil
					}
					return err
				})
			}
			if i+1 < len(steps) && steps[i+1].After != nil {
				continue
			}
			for _, wait := range waits {
				if err := wait(); err != nil {
					return err
				}
			}
			waits = nil
		}
		flow.Publish(f, messages...)
		return nil
	})
}

// start asks for any kind of step.
func start(f *flow.Run, step protocol.Step) (wait func() (json.RawMessage, error)) {
	if step.Sleep != 0 {
		return func() (json.RawMessage, error) {
			flow.Sleep(f, step.Name, time.Duration(step.Sleep))
			return nil, nil
		}
	}
	step.After, step.When = nil, nil
	return flow.Start(f, step.Name, protocol.Signature[int, json.RawMessage]{}, 0, func(asked *protocol.Step) { *asked = step }).Wait
}
