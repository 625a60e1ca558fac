package render

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func styleOf(outcome protocol.Outcome) Style {
	switch outcome {
	case protocol.Committed, protocol.Completed:
		return Green
	case protocol.RolledBack, protocol.Compensated, protocol.Damaged:
		return Red
	default:
		return Yellow
	}
}

// Summary writes a result on one line.
func (p *Printer) Summary(indent string, r protocol.Result) {
	p.Linef("%s%s  %s  %s", indent, p.Paint(Bold, ID(r.ID)), p.Paint(styleOf(r.Outcome), Escape(string(r.Outcome))), Escape(remarks(r)))
}

// remarks has what the outcome alone does not tell.
func remarks(r protocol.Result) string {
	var parts []string
	if r.Reason != nil {
		parts = append(parts, r.Reason.String())
	}
	if r.Forced != nil {
		parts = append(parts, forced(r.Forced))
	}
	switch {
	case r.Outcome == protocol.Unknown:
		parts = append(parts, "look the id up, or submit it again")
	case r.Finished:
	case len(r.Steps) > 0:
		parts = append(parts, sagaProgress(r))
	case r.ResyncCancelled:
		parts = append(parts, "resync cancelled")
	case r.ResyncInProgress:
		parts = append(parts, "resync in progress")
	case r.State.InDoubt():
		parts = append(parts, "in doubt")
	default:
		parts = append(parts, "not finished")
	}
	return strings.Join(parts, "; ")
}

func forced(f *protocol.Forced) string {
	return fmt.Sprintf("forced to %s by %s at %s", f.Outcome, f.By, clock(f.At))
}

func clock(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format("2006-01-02 15:04:05 MST") //nolint:gosmopolitan // It is for the person at this machine.
}

// Result writes all that a lookup gives.
func (p *Printer) Result(r protocol.Result) {
	p.Summary("", r)
	attempt := r.Attempt
	if r.Attempts > 1 {
		attempt += fmt.Sprintf(" (number %d)", r.Attempts)
	}
	facts := p.Table("  ")
	for _, fact := range [][2]string{
		{"state", string(r.State)}, {"labels", strings.Join(r.Labels.Pairs(), ", ")},
		{"started", clock(r.Started)}, {"attempt", attempt}, {"ending", string(r.Ending)},
		{"wait for outcome", string(r.WaitForOutcome)}, {"commit id", r.CommitID},
		{"job", r.Job}, {"superior", r.Superior}, {"trace", r.TraceID},
	} {
		if fact[1] != "" {
			facts.Add(Cell{fact[0], Faint}, Cell{Text: fact[1]})
		}
	}
	facts.Flush()
	if len(r.Branches) > 0 {
		p.Linef("")
		branches := p.Table("  ", "AGENT", "STATE", "NOTES")
		for depth, b := range asTree(r.Branches) {
			name := b.Agent
			if depth > 0 {
				name = strings.Repeat("  ", depth-1) + "└ " + name
			}
			branches.Add(Cell{Text: name}, Cell{Text: string(b.State)}, branchNotes(b))
		}
		branches.Flush()
	}
	if len(r.Steps) > 0 {
		p.Linef("")
		p.steps(r.Steps)
	}
	p.arguments(r)
	if len(r.Timeline) > 0 {
		p.Linef("")
		p.Timeline(r.Timeline)
	}
}

// arguments writes each call that has any.
func (p *Printer) arguments(r protocol.Result) {
	table, count := p.Table("  ", "OF", "CALL", "ARGUMENTS"), 0
	add := func(of string, calls ...protocol.Branch) {
		for _, call := range calls {
			if text := string(call.Args); text != "" && text != "null" && text != "{}" {
				if utf8.RuneCountInString(text) > 300 {
					text = excerpt.Of(text, 300) + " (all of it with --json)"
				}
				count++
				if count == 1 {
					p.Linef("")
				}
				table.Add(Cell{Text: of}, Cell{Text: call.Op + " at " + call.Agent}, Cell{Text: text})
			}
		}
	}
	for _, b := range r.Branches {
		add(b.Agent, append([]protocol.Branch{{Agent: b.Agent, Op: b.Op, Args: b.Args}}, b.More...)...)
	}
	for _, step := range r.Steps {
		add(step.Name, append([]protocol.Branch{{Agent: step.Agent, Op: step.Op, Args: step.Args}}, step.Branches...)...)
		add(step.Name+" (undo)", step.Undo...)
	}
	if count > 0 {
		table.Flush()
	}
}

// Trouble writes a group with the filter that selects it.
func (p *Printer) Trouble(t protocol.Trouble) {
	p.Linef("%s", p.Paint(Bold, Escape(strings.TrimSuffix(t.Summary+": "+t.Cause, ": "))))
	p.Linef("  --trouble %s  the oldest is %s, of %s", Escape(t.Key), ID(t.Example), clock(t.Oldest))
}

func branchNotes(b protocol.BranchResult) Cell {
	var notes []string
	style := Plain
	if b.Damaged {
		notes, style = append(notes, "damaged: it did the opposite of the decision"), Red
	}
	if b.LastAgent {
		notes = append(notes, "last agent")
	}
	if b.Via != "" {
		notes = append(notes, "called by "+b.Via)
	}
	if b.Forced != nil {
		notes = append(notes, forced(b.Forced))
	}
	if b.Error != "" {
		notes = append(notes, "retrying after: "+b.Error)
	}
	for _, value := range b.Results {
		notes = appendReturned(notes, value)
	}
	return Cell{strings.Join(notes, "; "), style}
}

func appendReturned(notes []string, value json.RawMessage) []string {
	switch text := string(value); {
	case text == "" || text == "null" || text == "{}":
		return notes
	case utf8.RuneCountInString(text) > 80:
		return append(notes, "returned "+excerpt.Of(text, 60)+" (all of it with --json)")
	default:
		return append(notes, "returned "+text)
	}
}

// ResultTable starts a table for [ResultRow].
func (p *Printer) ResultTable() *Table {
	return p.Table("", "ID", "OUTCOME", "ENDING", "STARTED", "AGENTS", "NOTES")
}

// ResultRow gives a result as a row of a list.
func ResultRow(r protocol.Result) []Cell {
	notes := remarks(r)
	if r.CommitID != "" {
		notes = strings.TrimPrefix(notes+"; commit id: "+excerpt.Of(r.CommitID, 60), "; ")
	}
	return []Cell{
		{Text: ID(r.ID)}, {string(r.Outcome), styleOf(r.Outcome)}, {Text: string(r.Ending)}, {Text: clock(r.Started)},
		{Text: agentsInLine(r.Branches) + agentsOfSteps(r.Steps)}, {Text: notes},
	}
}

// Agents writes a table of agents.
func (p *Printer) Agents(agents []protocol.AgentStatus) {
	table := p.Table("", "NAME", "STATUS", "REPLICAS", "RESOURCE", "LAST SEEN", "OPERATIONS")
	for _, a := range agents {
		status := Cell{"offline", Red}
		if a.Online {
			status = Cell{"online", Green}
		}
		table.Add(Cell{Text: a.Name}, status, Cell{Text: strconv.Itoa(a.Replicas)}, Cell{Text: a.Resource},
			Cell{Text: clock(a.LastSeen)}, Cell{Text: strings.Join(slices.Sorted(maps.Keys(a.Operations)), ",")})
	}
	table.Flush()
}
