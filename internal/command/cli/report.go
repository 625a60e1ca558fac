package cli

import (
	"sync"

	"github.com/syncpoint-go/syncpoint/internal/command/batch"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// reporter prints the answers to the rows of a file, and keeps the worst of their statuses.
type reporter struct {
	*Session
	name     string
	status   int
	busyNote sync.Once
}

// Busy says once why rows are waiting.
func (r *reporter) Busy(a batch.Answer) {
	r.busyNote.Do(func() { r.notef("%s: %v (waiting for room)", txfile.Position(r.name, a.Line), a.Err) })
}

// refusal is the JSON line of a row that never became a transaction.
type refusal struct {
	ID    string          `json:"id"`
	Line  int             `json:"line"`
	Error *protocol.Error `json:"error"`
}

func (r *reporter) report(a batch.Answer) {
	if refused := a.Refusal(); refused != nil {
		r.status = max(r.status, process.ExitUsage)
		if r.options.JSON {
			r.out.JSON(refusal{a.Result.ID, a.Line, refused})
		}
		return
	}
	if a.Result.Outcome == "" {
		// Even a request that reached nobody leaves its id unknown: an earlier run may have used it.
		a.Result.Outcome = protocol.Unknown
	}
	r.status = max(r.status, statusOf(a.Result))
	if r.options.JSON {
		r.out.JSON(struct {
			protocol.Result
			Line int `json:"line"`
		}{a.Result, a.Line})
	} else {
		r.out.Summary("", a.Result)
	}
}
