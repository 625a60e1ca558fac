package protocol

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
)

// Turn is one run of a saga's function, in a [KindTurn] record and in its answer. A turn has no side effects, so
// any replica may repeat it.
type Turn struct {
	// Ref is chosen by the coordinator, and comes back in the answer.
	Ref string `json:"ref"`
	// NowMillis is the coordinator's clock, in Unix milliseconds.
	NowMillis int64 `json:"now_ms,omitempty"`
	// Steps, in a request, lists the steps that have run. If the record names a Session, it lists only the steps
	// of the previous answer. In an answer, Steps lists the next steps, which run in parallel.
	Steps []TurnStep `json:"steps,omitempty"`
	// Returned says that the function has ended: with Error, or else with Result and the messages to Publish.
	Returned bool            `json:"returned,omitempty"`
	Error    *Reason         `json:"error,omitempty"`
	Result   json.RawMessage `json:"result,omitempty"`
	Publish  []Message       `json:"publish,omitempty"`
}

// TurnStep is a step of a function.
type TurnStep struct {
	Name string `json:"name"`
	// Work is a short digest of what the step does. The agent that hosts the function computes it, and the
	// coordinator stores it for that agent.
	Work string `json:"work"`
	// Step, in an answer, is the step to run. If it is nil, Result is a value that only needs to be recorded.
	Step   *Step           `json:"step,omitempty"`
	Result json.RawMessage `json:"result,omitempty"`
	// Refusal says that the step has had no effect, and why.
	Refusal *Reason `json:"refusal,omitempty"`
}

// Validate checks an answer. Its error matches [ErrInvalid].
func (t Turn) Validate() error {
	var total budget
	running := 0
	pivots := false
	for _, step := range t.Steps {
		if err := total.turnStep(step); err != nil {
			return invalid(fmt.Errorf("step %.80q: %w", step.Name, err))
		}
		if step.Step != nil {
			running++
			pivots = pivots || step.Step.Pivot
		}
	}
	switch {
	case len(t.Steps) > MaxSteps || (pivots && running > 1):
		return invalid(fmt.Errorf("a turn has at most %d steps, and a pivot runs alone", MaxSteps))
	case t.Returned && running > 0, !t.Returned && len(t.Steps) == 0:
		return invalid(errors.New("a turn either has steps to run, or returns"))
	}
	return invalid(errors.Join(CheckValue("the function's result", t.Result), new(budget).messages(t.Publish)))
}

func (b *budget) turnStep(step TurnStep) error {
	if step.Name == "" || strings.HasPrefix(step.Name, "$") {
		return errors.New("a step's name is not empty, and does not start with '$'")
	}
	if err := errors.Join(checkText("its name", step.Name, MaxNameBytes), checkText("its work", step.Work, MaxNameBytes)); err != nil {
		return err
	}
	switch {
	case step.Step == nil:
		return errors.Join(CheckValue("its value", step.Result), b.spend(len(step.Result)))
	case step.Step.After != nil || step.Step.When != nil:
		return errors.New("a function's step has neither after nor when")
	}
	return b.step(*step.Step)
}

// CheckValue checks the size, syntax and nesting of a value that is to become the result of a step. The parameter
// what describes the value in the error message.
func CheckValue(what string, value json.RawMessage) error {
	if len(value) > MaxResultBytes || checkJSON(what, value) != nil {
		return fmt.Errorf("%s must be JSON of at most %d bytes and %d levels", what, MaxResultBytes, MaxNesting)
	}
	return nil
}
