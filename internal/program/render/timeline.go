package render

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// chartColumns keeps a timeline with short names within 80 columns.
const chartColumns = 22

// row is one line of a timeline. Its bar runs from since to the time of its event.
type row struct {
	label     string
	heading   bool
	since, at int64
	mark      string
	text      string
	style     Style
}

// Timeline writes the events under their waves, with a bar for the time that each answer took.
func (p *Printer) Timeline(events []protocol.Event) {
	rows := rowsOf(events)
	labels, last := 0, int64(1)
	for _, r := range rows {
		labels, last = max(labels, columns(r.label)), max(last, r.at)
	}
	// Clocks differ between coordinators, so an event after a takeover may seem to precede the start.
	column := func(micros int64) int { return int(max(0, micros) * (chartColumns - 1) / last) }
	for _, r := range rows {
		to := column(r.at)
		from := min(to, column(r.since))
		chart := p.Paint(Faint, strings.Repeat("·", from)) + p.Paint(r.style, strings.Repeat("━", to-from)+r.mark) +
			p.Paint(Faint, strings.Repeat("·", chartColumns-1-to))
		label := pad(r.label, labels)
		if r.heading {
			label = p.Paint(Bold, label)
		}
		p.Linef("  %s  %s  %s  %s", p.Paint(Faint, fmt.Sprintf("%8s", elapsed(r.at))), label, chart, p.Paint(r.style, r.text))
	}
}

func elapsed(micros int64) string {
	switch d := time.Duration(micros) * time.Microsecond; {
	case d < 100*time.Millisecond:
		return fmt.Sprintf("%.1f ms", d.Seconds()*1000)
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	case d < time.Minute:
		return fmt.Sprintf("%.2f s", d.Seconds())
	default:
		return d.Round(time.Second).String()
	}
}

func rowsOf(events []protocol.Event) []row {
	rows := make([]row, len(events))
	// Steps run side by side, so each has its own time of asking. Waves have theirs under no name.
	asked := map[string]int64{}
	for i, event := range events {
		r, asks, answers := describe(event)
		r.since, r.at = event.Micros, event.Micros
		if asks {
			asked[event.Step] = event.Micros
		}
		if answers {
			r.since = asked[event.Step]
		}
		if r.heading = r.label != ""; !r.heading {
			r.label = "  " + cmp.Or(event.Step, event.Agent)
		}
		if event.Repeats > 0 {
			r.text += fmt.Sprintf(" (%d times)", event.Repeats+1)
		}
		r.label, r.text = Escape(r.label), Escape(r.text)
		rows[i] = r
	}
	return rows
}

// describe words an event, and says whether it asks agents for something or is an answer. A row
// without a label goes under the name of its step or agent.
func describe(e protocol.Event) (r row, asks, answers bool) {
	detail := strings.ReplaceAll(e.Detail, "_", " ")
	switch e.Kind {
	case protocol.EventPrepareWave, protocol.EventCommitWave, protocol.EventRollbackWave:
		return row{label: strings.TrimPrefix(string(e.Kind), "wave.") + " wave", mark: "▸", style: Cyan}, true, false
	case protocol.EventHandoff:
		return row{label: "last agent", mark: "▸", text: "handoff to " + e.Agent, style: Cyan}, true, false
	case protocol.EventCall:
		return row{label: "call", mark: "▸", text: e.Detail + " at " + e.Agent, style: Cyan}, true, false
	case protocol.EventStep, protocol.EventCompensate:
		text := e.Step
		if e.Agent != "" && e.Agent != protocol.Publisher {
			text += " at " + e.Agent
		}
		return row{label: string(e.Kind), mark: "▸", text: text, style: Cyan}, true, false
	case protocol.EventFailure:
		return row{mark: "○", text: "failure: " + e.Detail, style: Yellow}, false, e.Step != ""
	case protocol.EventStuck:
		return row{mark: "×", text: "stuck: " + e.Detail, style: Red}, false, false
	case protocol.EventReturn:
		return row{mark: "●", text: "returns"}, false, true
	case protocol.EventVote:
		style := map[protocol.Vote]Style{protocol.VoteYes: Green, protocol.VoteNo: Red}[protocol.Vote(e.Detail)]
		return row{mark: "●", text: "votes " + strings.ReplaceAll(e.Detail, "_", "-"), style: style}, false, true
	case protocol.EventAck:
		style := styleOf(protocol.Outcome(e.Detail))
		if e.Detail == string(protocol.StateRefused) {
			style = Red
		}
		return row{mark: "●", text: detail, style: style}, false, true
	case protocol.EventDecision:
		return row{label: "decision", mark: "◆", text: detail, style: styleOf(protocol.Outcome(e.Detail))}, false, false
	case protocol.EventRedelivery:
		return row{mark: "↻", text: "redelivery of a lost message", style: Yellow}, false, false
	case protocol.EventFinished:
		return row{label: "finished", mark: "■"}, false, false
	case protocol.EventDamage:
		return row{label: "damage", mark: "×", text: e.Detail, style: Red}, false, false
	case protocol.EventResync:
		return row{mark: "↻", text: strings.TrimSuffix("resync: "+e.Detail, ": "), style: Yellow}, false, false
	default:
		// Kinds that a later release adds are shown too.
		kind := strings.ReplaceAll(string(e.Kind), "_", " ")
		if e.Agent == "" && e.Step == "" {
			return row{label: kind, mark: "○", text: e.Detail, style: Yellow}, false, false
		}
		return row{mark: "○", text: strings.TrimSuffix(kind+": "+e.Detail, ": "), style: Yellow}, false, false
	}
}
