package conform

import (
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
)

// Status is what became of a check or a duty.
type Status string

// The values of [Status].
const (
	Passed   Status = "passed"
	Failed   Status = "failed"
	NotTried Status = "not_tried"
)

// Check is the result of one part of a duty.
type Check struct {
	Name   string `json:"name"`
	Status Status `json:"status"`
	// Why belongs to a check that was not tried.
	Why string `json:"why,omitempty"`
	// Sent has the last records before a failure, oldest first.
	Sent     []string `json:"sent,omitempty"`
	Expected string   `json:"expected,omitempty"`
	Got      string   `json:"got,omitempty"`
}

// Duty has failed if any of its checks has, and otherwise has passed if any has.
type Duty struct {
	Number int     `json:"duty"`
	Name   string  `json:"name"`
	Status Status  `json:"status"`
	Checks []Check `json:"checks"`
}

// Report has the duties in their order.
type Report []Duty

func newReport() (report Report) {
	for i, name := range dutyNames {
		report = append(report, Duty{Number: i + 1, Name: name, Status: NotTried})
	}
	return report
}

func (r Report) add(number int, c Check) {
	duty := &r[number-1]
	duty.Checks = append(duty.Checks, c)
	if duty.Status != Failed && c.Status != NotTried {
		duty.Status = c.Status
	}
}

// failed returns an error that names the failed duties and carries the exit status.
func (r Report) failed() error {
	var names []string
	for _, duty := range r {
		if duty.Status == Failed {
			names = append(names, fmt.Sprintf("duty %d (%s)", duty.Number, duty.Name))
		}
	}
	if names == nil {
		return nil
	}
	return process.WithStatus(1, fmt.Errorf("the agent fails %s", strings.Join(names, ", ")))
}

// Print writes the report, and gives an error if a duty failed.
func (r Report) Print(out *render.Printer, asJSON bool) error {
	for _, duty := range r {
		if asJSON {
			out.JSON(duty)
			continue
		}
		out.Linef("%s  %s", duty.Status.paint(out), out.Paint(render.Bold, fmt.Sprintf("%d. %s", duty.Number, duty.Name)))
		for _, c := range duty.Checks {
			c.print(out)
		}
	}
	return r.failed()
}

func (c Check) print(out *render.Printer) {
	out.Linef("    %s  %s", c.Status.paint(out), c.Name)
	detail := func(label, text string) {
		if text != "" {
			out.Linef("%15s%-10s%s", "", label, render.Escape(text))
		}
	}
	detail("because", c.Why)
	for _, sent := range c.Sent {
		detail("sent", sent)
	}
	detail("expected", c.Expected)
	detail("got", c.Got)
}

func (s Status) paint(out *render.Printer) string {
	styles := map[Status]render.Style{Passed: render.Green, Failed: render.Red, NotTried: render.Yellow}
	return out.Paint(styles[s], fmt.Sprintf("%-9s", strings.ReplaceAll(string(s), "_", " ")))
}
