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
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Cancel has a saga compensated, and does not wait for that.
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
	compensationDone = marking{"Has step %q of %s been undone by hand?", `The compensation is tried no more, and the saga ends as compensated. Whatever of
the step has not been undone by hand stays, and nothing will remind anyone of it.
If the agent turns out to have undone the step as well, the saga is damaged.`}
	stepDone = marking{"Has step %q of %s taken effect?", `The step is tried no more, and counts as completed, without a result. If it has not
taken effect, the saga goes on without it, and nothing will remind anyone of that.`}
	notDone = marking{"Has the stuck work of step %q of %s had no effect?", `A pivot at an outside service counts as refused, and the saga is compensated. A
two-phase step, or its compensation, is run if the saga still needs it. If the
work has taken effect after all, it stays, or is done twice.`}
)

// Mark says that a stuck step or compensation has been done, or that it has had no effect.
func (o Operator) Mark(ctx context.Context, name, step string, done bool) (int, error) {
	if step == "" {
		return process.ExitOK, errors.New(map[bool]string{true: "--done", false: "--refused"}[done] + " needs the name of a step")
	}
	ctx, err := o.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	result, err := o.mark(ctx, name, step, done)
	if err != nil {
		return process.ExitOK, err
	}
	return o.conclude(result)
}

func (o Operator) mark(ctx context.Context, name, stepName string, done bool) (protocol.Result, error) {
	result, err := o.find(ctx, name)
	if err != nil {
		return result, err
	}
	index := slices.IndexFunc(result.Steps, func(step protocol.StepResult) bool { return step.Name == stepName })
	if index < 0 {
		return result, protocol.Errorf(protocol.CodeInvalid, result.ID, "it has no step %.80q: `coord show %s` lists its steps", stepName, shellWord(result.ID))
	}
	said, verb := compensationDone, o.verbs().MarkDone
	switch step := result.Steps[index]; {
	case step.DoneBy != "" && !step.Stuck:
		o.notef("%s has marked it as done already", step.DoneBy)
		result.Timeline = nil
		return result, nil
	case !step.Stuck:
		return result, protocol.Errorf(protocol.CodeWrongState, result.ID, "step %q is %s: only a compensation that is stuck, or a step that is, can be marked", stepName, step.State)
	case !done:
		said, verb = notDone, o.verbs().MarkRefused
	case step.State != protocol.StateCompensating:
		said = stepDone
	}
	if err := o.ask(ctx, func(p *render.Printer) { p.Result(result) }, said.risk, fmt.Sprintf(said.question, stepName, render.ID(result.ID))); err != nil {
		return result, err
	}
	return verb(ctx, result.ID, stepName)
}

// Complete answers a step by its token. Unless value is nil, it becomes the step's result.
func (s *Session) Complete(ctx context.Context, token string, value json.RawMessage) (int, error) {
	if value != nil && (!json.Valid(value) || !utf8.Valid(value)) {
		return process.ExitOK, fmt.Errorf(`--result is %.40q, which is not JSON: a text needs quotes of its own, as in '"approved"'`, string(value))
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
