// Package doctor examines a deployment, or an agent's connection to a deployment, and changes nothing.
// Each fault that it finds comes with a remedy.
package doctor

import (
	"fmt"
	"io"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
)

// Level says how bad a [Finding] is.
type Level string

// The values of [Level].
const (
	OK Level = "ok"
	// Warn is a risk, or something that could not be checked.
	Warn Level = "warn"
	// Fail is work that does not get done, or data that can be lost.
	Fail Level = "fail"
)

// Finding is one result of a check.
type Finding struct {
	Check   string `json:"check"`
	Level   Level  `json:"level"`
	Message string `json:"message"`
	Mend    string `json:"mend,omitempty"`
}

// Report gathers findings. The zero value is ready to use.
type Report struct {
	Findings []Finding
	status   int
}

// Okf notes that a check passed.
func (r *Report) Okf(check, format string, args ...any) {
	r.Findings = append(r.Findings, Finding{Check: check, Level: OK, Message: fmt.Sprintf(format, args...)})
}

// Warn notes a risk.
func (r *Report) Warn(check, message, mend string) {
	r.Findings = append(r.Findings, Finding{Check: check, Level: Warn, Message: message, Mend: mend})
}

// Fail notes a failure.
func (r *Report) Fail(check, message, mend string) { r.FailWith(1, check, message, mend) }

// FailWith notes a failure that has an exit status of its own.
func (r *Report) FailWith(status int, check, message, mend string) {
	r.Findings = append(r.Findings, Finding{Check: check, Level: Fail, Message: message, Mend: mend})
	r.status = max(r.status, status)
}

// Print writes the findings. If one is a failure, it gives an error with the exit status.
func (r *Report) Print(to io.Writer, asJSON bool) error {
	out, failures := render.NewPrinter(to), 0
	table := out.Table("")
	styles := map[Level]render.Style{OK: render.Green, Warn: render.Yellow, Fail: render.Red}
	for _, f := range r.Findings {
		if f.Level == Fail {
			failures++
		}
		if asJSON {
			out.JSON(f)
			continue
		}
		// Drivers spread some errors over several lines.
		table.Add(render.Cell{Text: string(f.Level), Style: styles[f.Level]},
			render.Cell{Text: f.Check}, render.Cell{Text: strings.Join(strings.Fields(f.Message), " ")})
		if f.Mend != "" {
			table.Add(render.Cell{}, render.Cell{}, render.Cell{Text: "to mend: " + f.Mend})
		}
	}
	table.Flush()
	switch {
	case out.Err() != nil:
		return process.WithStatus(process.ExitUnknown, out.Err())
	case failures > 0:
		return process.WithStatus(r.status, fmt.Errorf("%s among %s", Count(failures, "failure"), Count(len(r.Findings), "finding")))
	}
	return nil
}

// Count gives a number with its noun.
func Count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// Some lists the first few names.
func Some(names []string) string {
	const most = 5
	if len(names) > most {
		return strings.Join(names[:most], ", ") + " and more"
	}
	return strings.Join(names, ", ")
}
