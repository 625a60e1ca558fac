package render

import (
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// sagaProgress says what an unfinished saga is waiting for.
func sagaProgress(r protocol.Result) string {
	var parts []string
	for _, step := range r.Steps {
		if !isUnderWay(step) {
			continue
		}
		part := step.Name + " is " + strings.ReplaceAll(string(step.State), "_", " ")
		if step.Offline != "" {
			part = step.Name + " waits for " + step.Offline + ", which is offline"
		}
		if step.Stuck {
			part += ", and stuck"
		}
		if step.Failures > 0 {
			part += fmt.Sprintf(" (try %d failed: %s)", step.Failures, excerpt.Of(step.Error, 60))
		}
		// Only the first few are named, and one that is stuck must be among them.
		if step.Stuck {
			parts = slices.Insert(parts, 0, part)
		} else {
			parts = append(parts, part)
		}
	}
	const named = 3
	switch {
	case len(parts) == 0:
		return "not finished"
	case len(parts) > named:
		parts = append(parts[:named], fmt.Sprintf("and %d more", len(parts)-named))
	}
	return strings.Join(parts, "; ")
}

func isUnderWay(step protocol.StepResult) bool {
	return slices.Contains([]protocol.State{
		protocol.StateRunning, protocol.StateAwaitingAnswer, protocol.StateSleeping,
		protocol.StateAwaitingSignal, protocol.StateCompensating,
	}, step.State)
}

func (p *Printer) steps(steps []protocol.StepResult) {
	table := p.Table("  ", "STEP", "AGENT", "OP", "AFTER", "STATE", "FAILED TRIES", "NOTES")
	for _, step := range steps {
		agent, failures := step.Agent, ""
		switch {
		case agent != "":
		case step.Sleep != 0:
			agent = "(sleep)"
		case step.Signal != "":
			agent = "(signal)"
		case step.Recorded:
			agent = "(value)"
		default:
			agent = "(two-phase)"
		}
		if step.Failures > 0 {
			failures = fmt.Sprint(step.Failures)
		}
		table.Add(Cell{Text: step.Name}, Cell{Text: agent}, Cell{Text: step.Op}, Cell{Text: excerpt.Of(strings.Join(step.After, ","), 40)},
			Cell{string(step.State), styleOfStep(step)}, Cell{Text: failures}, stepNotes(step))
	}
	table.Flush()
}

func styleOfStep(step protocol.StepResult) Style {
	switch {
	case step.State == protocol.StateCompleted:
		return Green
	case step.Stuck || step.State == protocol.StateRefused || step.State == protocol.StateCompensated:
		return Red
	case isUnderWay(step):
		return Yellow
	}
	return Plain
}

func stepNotes(step protocol.StepResult) Cell {
	var notes []string
	style := Plain
	if step.Stuck {
		notes, style = append(notes, "stuck"), Red
	}
	if step.Pivot {
		notes = append(notes, "pivot")
	}
	if step.Signal != "" && step.Signal != step.Name {
		notes = append(notes, "signal "+step.Signal)
	}
	if !step.Until.IsZero() {
		notes = append(notes, "until "+clock(step.Until))
	}
	if !step.NextTry.IsZero() {
		notes = append(notes, "next try at "+clock(step.NextTry))
	}
	if step.Error != "" {
		notes = append(notes, step.Error)
	}
	if step.DoneBy != "" {
		marked := "marked as done by "
		if step.State == protocol.StateRefused {
			marked = "marked as refused by "
		}
		notes = append(notes, marked+step.DoneBy)
	}
	if step.Answered {
		notes = append(notes, "answered by its token")
	}
	if step.Transaction != "" {
		notes = append(notes, map[bool]string{false: "transaction ", true: "child saga "}[step.Child]+step.Transaction)
	}
	return Cell{strings.Join(appendReturned(notes, step.Result), "; "), style}
}

// agentsOfSteps names each agent once. Those of a two-phase step are listed with its own transaction.
func agentsOfSteps(steps []protocol.StepResult) string {
	var agents []string
	for _, step := range steps {
		if step.Agent != "" && !slices.Contains(agents, step.Agent) {
			agents = append(agents, step.Agent)
		}
	}
	return strings.Join(agents, ",")
}
