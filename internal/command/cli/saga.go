package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Cancel asks for a saga to be compensated, and does not wait for the compensation.
func (o Operator) Cancel(ctx context.Context, name string) (int, error) {
	return o.apply(ctx, name, coordinator.Operator.Cancel)
}

// Retry has a saga's failing steps and compensations tried now.
func (o Operator) Retry(ctx context.Context, name string) (int, error) {
	return o.apply(ctx, name, coordinator.Operator.Retry)
}

// marking is what an operator says of a stuck step, with its question and its risk.
type marking struct{ question, risk string }

var (
	compensationDone = marking{
		question: "Has step %q of %s been undone by hand?",
		risk: `The compensation is tried no more, and the saga ends as compensated. Whatever of
the step has not been undone by hand stays, and nothing will remind anyone of it.
If the agent turns out to have undone the step as well, the saga is damaged.`,
	}
	stepDone = marking{
		question: "Has step %q of %s taken effect?",
		risk: `The step is tried no more, and counts as completed. If it has not
taken effect, the saga goes on without it, and nothing will remind anyone of that.
If its agent turns out to have run it as well, the saga is damaged.`,
	}
	stepRefused = marking{
		question: "Has step %q of %s had no effect?",
		risk: `The step is tried no more. Up to the pivot, the saga is compensated. After it, the
step is given up, and the saga ends as damaged. If the step turns out to have taken
effect, that stays, and the saga is damaged.`,
	}
	otherResult = marking{
		question: "Give step %q of %s another result?",
		risk: `This replaces the result that was given by hand. It is taken only while the saga's
function fails to go on with the first one.`,
	}
	notDone = marking{
		question: "Has the stuck work of step %q of %s had no effect?",
		risk: `A pivot at an outside service counts as refused, and the saga is compensated. A
two-phase step, or its compensation, is run if the saga still needs it. If the
work has taken effect after all, it stays, or is done twice.`,
	}
)

// underWay has the states in which a step can be marked although it is not stuck.
var underWay = []protocol.State{protocol.StateRunning, protocol.StateAwaitingAnswer, protocol.StateSleeping, protocol.StateAwaitingSignal}

const terminatingRisk = `Nothing more is run or compensated, and the saga ends as damaged. The steps that
were done stay, so the data must be mended by hand. This cannot be taken back.`

// Terminate ends a saga where it stands.
func (o Operator) Terminate(ctx context.Context, name string) error {
	ctx, err := o.connect(ctx)
	if err != nil {
		return err
	}
	result, err := o.find(ctx, name)
	if err != nil {
		return err
	}
	if len(result.Steps) == 0 || (result.Finished && result.State != protocol.StateTerminated) {
		return protocol.Errorf(protocol.CodeWrongState, result.ID,
			"it is %s, and only a saga that is going on can be terminated", result.State)
	}
	result.Timeline = nil
	if !result.Finished {
		question := fmt.Sprintf("Terminate %s?", render.ID(result.ID))
		if err := o.ask(ctx, func(p *render.Printer) { p.Result(result) }, terminatingRisk, question); err != nil {
			return err
		}
		if result, err = o.verbs().Terminate(ctx, result.ID); err != nil {
			return err
		}
	}
	o.notef("once the data is mended, `coord forget %s` takes it off the lists", shellWord(result.ID))
	// The damage is what was asked for.
	_, err = o.conclude(result)
	return err
}

// Mark records that a step or a compensation is done, or that it has had no effect. If value is not nil,
// it is the step's result.
func (o Operator) Mark(ctx context.Context, name, step string, done bool, value json.RawMessage) (int, error) {
	if err := checkJSON("--result", value); err != nil {
		return process.ExitOK, err
	}
	if step == "" {
		return process.ExitOK, errors.New(map[bool]string{true: "--done", false: "--refused"}[done] + " needs the name of a step")
	}
	ctx, err := o.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	result, err := o.mark(ctx, name, step, done, value)
	if err != nil {
		return process.ExitOK, err
	}
	return o.conclude(result)
}

func (o Operator) mark(ctx context.Context, name, stepName string, done bool, value json.RawMessage) (protocol.Result, error) {
	result, err := o.find(ctx, name)
	if err != nil {
		return result, err
	}
	index := slices.IndexFunc(result.Steps, func(step protocol.StepResult) bool { return step.Name == stepName })
	if index < 0 {
		return result, protocol.Errorf(protocol.CodeInvalid, result.ID, "it has no step %.80q: `coord show %s` lists its steps",
			stepName, shellWord(result.ID))
	}
	said, verb := compensationDone, func(ctx context.Context, id, step string) (protocol.Result, error) {
		return o.verbs().MarkDoneWith(ctx, id, step, value)
	}
	switch step := result.Steps[index]; {
	case step.DoneBy != "" && step.State == protocol.StateCompleted && done && value != nil && !payload.Equal(value, step.Result):
		said = otherResult
	case step.DoneBy != "" && !step.Stuck:
		wasDone := step.State != protocol.StateRefused
		already := fmt.Sprintf("%s has marked it as %s already", step.DoneBy, map[bool]string{true: "done", false: "refused"}[wasDone])
		if done != wasDone {
			return result, protocol.Errorf(protocol.CodeWrongState, result.ID, "step %q: %s, and that stands", stepName, already)
		}
		o.notef("%s", already)
		result.Timeline = nil
		return result, nil
	case !step.Stuck && !slices.Contains(underWay, step.State):
		return result, protocol.Errorf(protocol.CodeWrongState, result.ID,
			"step %q is %s: only a compensation that is stuck, or a step that is under way, can be marked", stepName, step.State)
	case !done && step.NeedsOperator:
		said, verb = notDone, o.verbs().MarkRefused
	case !done:
		said, verb = stepRefused, o.verbs().MarkRefused
	case step.State != protocol.StateCompensating:
		said = stepDone
	}
	question := fmt.Sprintf(said.question, stepName, render.ID(result.ID))
	if err := o.ask(ctx, func(p *render.Printer) { p.Result(result) }, said.risk, question); err != nil {
		return result, err
	}
	// The same verb marks a step and its compensation, and the answer was about one of them.
	if now, err := o.find(ctx, result.ID); err != nil {
		return result, err
	} else if was, is := result.Steps[index].State, now.Steps[index].State; was != is {
		return result, protocol.Errorf(protocol.CodeWrongState, result.ID, "step %q was %s, and is now %s: nothing was marked",
			stepName, was, is)
	}
	return verb(ctx, result.ID, stepName)
}

// Complete answers a step by its token. Unless value is nil, it becomes the step's result.
func (s *Session) Complete(ctx context.Context, token string, value json.RawMessage) (int, error) {
	if err := checkJSON("--result", value); err != nil {
		return process.ExitOK, err
	}
	return s.answer(ctx, token, func(ctx context.Context) (protocol.Result, error) { return s.client.Complete(ctx, token, value) })
}

// Refuse answers a step with no.
func (s *Session) Refuse(ctx context.Context, token, why string) (int, error) {
	return s.answer(ctx, token, func(ctx context.Context) (protocol.Result, error) { return s.client.Refuse(ctx, token, why) })
}

func (s *Session) answer(ctx context.Context, token string, send func(context.Context) (protocol.Result, error)) (int, error) {
	if _, err := protocol.ParseToken(token); err != nil {
		return process.ExitOK, err
	}
	return s.tell(ctx, send)
}

// Signal gives a saga a signal.
func (s *Session) Signal(ctx context.Context, id, name string, value json.RawMessage) (int, error) {
	if err := checkJSON("--value", value); err != nil {
		return process.ExitOK, err
	}
	return s.tell(ctx, func(ctx context.Context) (protocol.Result, error) {
		result, err := s.client.Signal(ctx, id, name, value)
		if err == nil && !slices.ContainsFunc(result.Steps, func(step protocol.StepResult) bool { return step.Signal == name }) {
			s.notef("the saga's function has not asked for a signal %q so far, which is kept in case it does: check the name", name)
		}
		return result, err
	})
}

func checkJSON(flag string, value json.RawMessage) error {
	if value != nil && (!json.Valid(value) || !utf8.Valid(value)) {
		return fmt.Errorf(`%s is %.40q, which is not JSON: a text needs quotes of its own, as in '"approved"'`, flag, string(value))
	}
	return nil
}

// tell sends something to a saga, and prints its state.
func (s *Session) tell(ctx context.Context, send func(context.Context) (protocol.Result, error)) (int, error) {
	ctx, err := s.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	result, err := send(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	return s.conclude(result)
}
