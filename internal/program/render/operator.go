package render

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Job writes the status of a job.
func (p *Printer) Job(job protocol.JobStatus) {
	state, style := string(job.State), Yellow
	switch {
	case job.State != protocol.JobEnded:
	case job.Abnormal:
		state, style = "ended abnormally", Red
	default:
		state, style = "ended normally", Green
	}
	p.Linef("%s  %s", p.Paint(Bold, ID(job.Name)), p.Paint(style, Escape(state)))
	facts := p.Table("  ")
	add := func(name, text string) { facts.Add(Cell{name, Faint}, Cell{Text: text}) }
	add("run", job.Run)
	if last := job.Progress.Last; last.ID == "" {
		add("last commit", "none")
	} else {
		add("last commit", ID(last.ID))
		add("number", strconv.FormatUint(last.Number, 10))
		add("commit id", last.CommitID)
	}
	facts.Flush()
	if job.State != protocol.JobEnded {
		p.Linef("  %s", p.Paint(Faint, "The commits of this run count once it has ended."))
	}
}

// Notice writes a notice on one line.
func (p *Printer) Notice(n protocol.Notice) {
	text := n.Message
	if n.Agent != "" {
		text = "at " + n.Agent + ": " + text
	}
	if n.ID != "" {
		text = ID(n.ID) + "  " + text
	}
	if n.Repeats > 0 {
		text += fmt.Sprintf(" (and %d more like it)", n.Repeats)
	}
	style := Yellow
	if n.Kind == protocol.NoticeDamage || n.Kind == protocol.NoticeJournal {
		style = Red
	}
	p.Linef("%s  %s  %s", clock(n.Time), p.Paint(style, Escape(string(n.Kind))), Escape(text))
}

// Doubts writes a table of an agent's branches in doubt.
func (p *Printer) Doubts(doubts ...agent.Doubt) {
	table := p.Table("", "ATTEMPT", "SINCE", "OTHER AGENTS", "ID")
	for _, d := range doubts {
		table.Add(Cell{Text: d.Attempt}, Cell{Text: clock(d.Since)}, Cell{Text: strings.Join(d.Peers, ",")}, Cell{Text: ID(d.ID)})
	}
	table.Flush()
}
