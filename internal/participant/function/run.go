// Package function runs the function of a saga at its agent, a turn at a time.
//
// A run is the function on a goroutine of its own. It is given the steps that have happened, and stops when it
// needs a step that has not. Nothing of a run is stored: any replica can start another run from the top, and reach
// the same point.
package function

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Body is a saga's function with its input and result as JSON. If the function fails, Body returns the reason.
type Body func(run *Run, input json.RawMessage) (result json.RawMessage, failure *protocol.Reason)

// Run is one run of a function. Its methods are called only from the function's goroutine.
type Run struct {
	ID, Attempt string
	// Now is the time of the present turn.
	Now      time.Time
	Messages []protocol.Message

	// past holds the steps that have happened. Among those, ahead holds the steps that the run has not reached
	// yet, and unread holds the refusals that the function has not looked at.
	past          map[string]protocol.TurnStep
	ahead, unread map[string]bool
	used          map[string]bool
	// next has the new steps since the last turn, and nextBytes their size.
	next      []protocol.TurnStep
	nextBytes int
	// inserted is set while the run only looks ahead: see [Run.Wait].
	inserted []protocol.TurnStep

	answers chan answer
	resume  chan *protocol.Turn
	ended   bool
	// recording says that a makeValue function of Record is running.
	recording bool
}

// answer ends a turn. It holds either what the coordinator should do next, or the error that keeps the function
// from continuing.
type answer struct {
	turn    protocol.Turn
	trouble error
	// goesOn says that the run waits to be resumed.
	goesOn bool
}

func start(body Body, r *protocol.Record) *Run {
	run := &Run{
		ID: r.ID, Attempt: r.Attempt,
		past: map[string]protocol.TurnStep{}, ahead: map[string]bool{},
		unread: map[string]bool{}, used: map[string]bool{},
		answers: make(chan answer, 1), resume: make(chan *protocol.Turn, 1),
	}
	run.learn(r.Turn)
	go func() {
		defer func() {
			trouble := errors.New("the function has ended its goroutine")
			if value := recover(); value != nil {
				trouble = fmt.Errorf("the function panicked: %v", value)
			}
			if !run.ended {
				run.answers <- answer{trouble: run.explain(trouble)}
			}
		}()
		run.returned(body(run, r.Calls[0].Args))
	}()
	return run
}

func (r *Run) learn(turn *protocol.Turn) {
	r.Now = time.UnixMilli(turn.NowMillis).UTC()
	r.next, r.nextBytes = nil, 0
	for _, step := range turn.Steps {
		r.past[step.Name] = step
		if !r.used[step.Name] {
			r.ahead[step.Name] = true
		}
		if step.Refusal != nil {
			r.unread[step.Name] = true
		}
	}
}

// Add asks for a step, unless it has already happened. The parameter work describes what the step does. If a step
// that has happened is asked for with different work, the saga stops.
func (r *Run) Add(name, work string, step protocol.Step) {
	if step.Pivot {
		// Before a pivot, every started step must have succeeded, or the function must have seen its refusal.
		r.flush()
		if _, known := r.past[name]; !known {
			r.failUnread()
		}
	}
	r.add(protocol.TurnStep{Name: name, Work: work, Step: &step})
	if step.Pivot {
		r.flush()
	}
}

// Record returns the value that is recorded under the name. The first time, it calls makeValue.
func (r *Run) Record(name, work string, makeValue func() json.RawMessage) json.RawMessage {
	step, known := r.past[name]
	if !known && r.inserted == nil && !r.ended {
		r.recording = true
		step.Result = makeValue()
		r.recording = false
	}
	r.add(protocol.TurnStep{Name: name, Work: work, Result: step.Result})
	return step.Result
}

// IsNew reports whether the run has reached every step that has happened, so that the replay is over.
func (r *Run) IsNew() bool { return len(r.ahead) == 0 }

func (r *Run) add(step protocol.TurnStep) {
	if r.ended {
		runtime.Goexit()
	}
	sum := sha256.Sum256([]byte(step.Work))
	step.Work = base64.RawStdEncoding.EncodeToString(sum[:9])
	done, known := r.past[step.Name]
	switch {
	case r.recording:
		r.Fail(fmt.Errorf("step %.80q is asked for while a value is being made", step.Name))
	case r.used[step.Name]:
		r.Fail(fmt.Errorf("two steps are called %.80q: give each its own name, such as with the number of its line", step.Name))
	case len(r.used) >= protocol.MaxFunctionSteps:
		r.Fail(fmt.Errorf("a function has at most %d steps: give some of them to child sagas", protocol.MaxFunctionSteps))
	case known && done.Work != step.Work:
		// The coordinator has the old work, and says how the two differ.
		r.end(answer{turn: protocol.Turn{Steps: []protocol.TurnStep{step}}})
	case !known:
		r.addNew(step)
	}
	r.used[step.Name] = true
	delete(r.ahead, step.Name)
	if r.inserted != nil && r.IsNew() {
		r.end(answer{turn: protocol.Turn{Steps: r.inserted}})
	}
}

func (r *Run) addNew(step protocol.TurnStep) {
	if err := (protocol.Turn{Steps: []protocol.TurnStep{step}}).Validate(); err != nil {
		r.Fail(err)
	}
	line, _ := codec.Encode(&step)
	if len(r.next) == protocol.MaxSteps || r.nextBytes+len(line) > protocol.MaxPayloadBytes/2 {
		r.flush()
	}
	if r.inserted == nil {
		r.next = append(r.next, step)
		r.nextBytes += len(line)
	}
}

// Wait returns a step once it has happened.
//
// New code may ask for a new step before steps that have already run. But the new step may really be an old step
// with a new name, which must not run again. So the run first looks ahead: it continues as if the new step had
// returned a zero value, to check that it still reaches all the old steps. While it looks ahead, Wait reports
// false.
func (r *Run) Wait(name string) (step protocol.TurnStep, happened bool) {
	if _, happened = r.past[name]; !happened {
		r.flush()
	}
	step, happened = r.past[name]
	delete(r.unread, name)
	return step, happened
}

// flush sends the new steps to the coordinator, and returns when they have run.
func (r *Run) flush() {
	switch {
	case r.ended:
		runtime.Goexit()
	case len(r.next) == 0 || r.inserted != nil:
		return
	case !r.IsNew():
		r.inserted = r.next
		return
	}
	r.answers <- answer{turn: protocol.Turn{Steps: r.next}, goesOn: true}
	turn, resumed := <-r.resume
	if r.ended = !resumed; r.ended {
		runtime.Goexit()
	}
	r.learn(turn)
}

func (r *Run) returned(result json.RawMessage, failure *protocol.Reason) {
	if failure == nil {
		if slices.ContainsFunc(r.next, func(step protocol.TurnStep) bool { return step.Step != nil }) {
			r.flush()
		}
		r.failUnread()
	}
	turn := protocol.Turn{Returned: true, Error: failure}
	if failure == nil {
		turn.Result, turn.Publish = result, r.Messages
	}
	if err := turn.Validate(); err != nil {
		r.Fail(err)
	}
	r.finish(turn)
}

// failUnread ends the function if there is a refusal that it has not looked at. The refusal becomes the function's
// error.
func (r *Run) failUnread() {
	for _, name := range slices.Sorted(maps.Keys(r.unread)) {
		reason := *r.past[name].Refusal
		if r.used[name] {
			reason.Step = name
			r.finish(protocol.Turn{Returned: true, Error: &reason})
		}
	}
}

// Fail ends the function because of a programming mistake, as if the function had returned that error. It does not
// return.
func (r *Run) Fail(mistake error) {
	r.finish(protocol.Turn{Returned: true, Error: &protocol.Reason{Code: protocol.ReasonInvalid, Message: mistake.Error()}})
}

func (r *Run) finish(turn protocol.Turn) {
	if !r.IsNew() {
		how := errors.New("it returns")
		if turn.Error != nil {
			how = fmt.Errorf("it fails with: %s", turn.Error.Message)
		}
		r.Stop(how)
	}
	if turn.Error != nil {
		turn.Error.Message = excerpt.Of(turn.Error.Message, 1000)
	}
	r.end(answer{turn: turn})
}

// Stop makes the saga stuck until its code is fixed. It does not return.
func (r *Run) Stop(trouble error) { r.end(answer{trouble: r.explain(trouble)}) }

// explain adds the steps that the run has not come to, if there are any.
func (r *Run) explain(trouble error) error {
	if r.IsNew() {
		return trouble
	}
	names := slices.Sorted(maps.Keys(r.ahead))
	missed := fmt.Sprintf("step %q", names[0])
	if len(names) > 1 {
		missed += fmt.Sprintf(" and %d more", len(names)-1)
	}
	if r.inserted != nil {
		missed += fmt.Sprintf(", and asks for the new step %q", r.inserted[len(r.inserted)-1].Name)
	}
	return fmt.Errorf("the code differs from what has run: it no longer comes to %s; %w", missed, trouble)
}

// end unwinds the goroutine in a way that the function cannot recover from.
func (r *Run) end(last answer) {
	if !r.ended {
		r.ended = true
		r.answers <- last
	}
	runtime.Goexit()
}
