package cli

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Trouble prints what needs attention, in groups.
func (s *Session) Trouble(ctx context.Context) error {
	ctx, err := s.connect(ctx)
	if err != nil {
		return err
	}
	groups, err := s.client.Trouble(ctx)
	if err != nil {
		return err
	}
	for _, group := range groups {
		if s.options.JSON {
			s.out.JSON(group)
		} else {
			s.out.Trouble(group)
		}
	}
	if len(groups) == 0 && !s.options.JSON {
		s.notef("nothing needs attention")
	}
	return s.written()
}

var bulkRisks = map[protocol.Verb]string{
	protocol.VerbRetry:     "Their failing steps and compensations are tried now, and not after their delays.",
	protocol.VerbCancel:    "What they have done is compensated. This cannot be taken back.",
	protocol.VerbTerminate: "For each of them:\n" + terminatingRisk,
	protocol.VerbForget:    "They leave the lists, and nothing will remind anyone to mend their data.",
}

// Bulk applies a verb to every transaction that matches the filter, and reports the transactions for which
// the verb failed.
func (o Operator) Bulk(ctx context.Context, verb protocol.Verb, filter protocol.Filter, rate int) (int, error) {
	if rate < 1 {
		return process.ExitOK, fmt.Errorf("--rate is %d: give how many to do in a second", rate)
	}
	ctx, err := o.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	bulk, err := o.verbs().Plan(ctx, verb, filter)
	total := len(bulk.IDs)
	if err == nil && total == 0 {
		o.notef("there is nothing to %s among what matches", verb)
	}
	if err != nil || total == 0 {
		return process.ExitOK, err
	}
	show := func(p *render.Printer) {
		p.Linef("%d match. The oldest are:", total)
		for _, id := range bulk.IDs[:min(total, 5)] {
			p.Linef("  %s", render.ID(id))
		}
	}
	question := fmt.Sprintf("%s all %d?", strings.ToUpper(string(verb[:1]))+string(verb[1:]), total)
	if err := o.ask(ctx, show, bulkRisks[verb], question); err != nil {
		return process.ExitOK, err
	}
	bulk.Rate = rate
	status, done, failed := process.ExitOK, 0, 0
	for id, err := range bulk.Run(ctx) {
		line := struct {
			ID    string `json:"id"`
			Error string `json:"error,omitempty"`
		}{ID: id}
		if err == nil {
			done++
		} else {
			failed, status, line.Error = failed+1, max(status, process.ExitStatus(err)), err.Error()
		}
		if o.options.JSON {
			o.out.JSON(line)
		} else if err != nil {
			o.stderr.Show("")
			o.out.Linef("%s", render.Escape(line.Error))
		}
		if o.stderr.Terminal() {
			o.stderr.Show(fmt.Sprintf("%d of %d done, %d failed", done, total, failed))
		}
	}
	o.stderr.Show("")
	o.notef("%s: %d of %d done, %d failed, %d not begun", verb, done, total, failed, total-done-failed)
	if done+failed < total {
		return status, process.WithStatus(process.ExitUnknown,
			errors.New("stopped early: the same command goes on with those that still match"))
	}
	return status, o.written()
}
