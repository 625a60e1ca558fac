package cli

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/process"
	"github.com/syncpoint-go/syncpoint/internal/render"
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

const markingRisk = `The compensation is tried no more, and the saga ends as compensated. Whatever of
the step has not been undone by hand stays, and nothing will remind anyone of it.
A try that is under way is not stopped, so it may yet undo the step as well.`

// MarkCompensated says that the stuck compensation of a step was done by hand.
func (o Operator) MarkCompensated(ctx context.Context, name, step string) (int, error) {
	if step == "" {
		return process.ExitOK, errors.New("--done needs the name of a step")
	}
	ctx, err := o.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	result, err := o.markCompensated(ctx, name, step)
	if err != nil {
		return process.ExitOK, err
	}
	return o.conclude(result)
}

func (o Operator) markCompensated(ctx context.Context, name, stepName string) (protocol.Result, error) {
	result, err := o.find(ctx, name)
	if err != nil {
		return result, err
	}
	index := slices.IndexFunc(result.Steps, func(step protocol.StepResult) bool { return step.Name == stepName })
	if index < 0 {
		return result, protocol.Errorf(protocol.CodeInvalid, result.ID, "it has no step %.80q: `coord show %s` lists its steps", stepName, shellWord(result.ID))
	}
	switch step := result.Steps[index]; {
	case step.DoneBy != "":
		o.notef("%s has marked it as done already", step.DoneBy)
		result.Timeline = nil
		return result, nil
	case step.State != protocol.StateCompensating || !step.Stuck:
		return result, protocol.Errorf(protocol.CodeWrongState, result.ID, "step %q is %s: only a compensation that is stuck can be marked as done", stepName, step.State)
	}
	question := fmt.Sprintf("Has step %q of %s been undone by hand?", stepName, render.ID(result.ID))
	if err := o.ask(ctx, func(p *render.Printer) { p.Result(result) }, markingRisk, question); err != nil {
		return result, err
	}
	return o.verbs().MarkCompensated(ctx, result.ID, stepName)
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
