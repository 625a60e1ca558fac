package batch

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Arrival is a row or an error, as [txfile.Rows] gives them.
type Arrival struct {
	Row txfile.Row
	Err error
}

// Stream reads on a goroutine of its own, as nothing can interrupt a read of standard input.
func Stream(ctx context.Context, rows iter.Seq2[txfile.Row, error]) <-chan Arrival {
	arrivals := make(chan Arrival)
	go func() {
		for row, err := range rows {
			select {
			case arrivals <- Arrival{row, err}:
			case <-ctx.Done():
				return
			}
		}
		// Only the real end closes the channel, so an interrupted run is never taken for a whole one.
		close(arrivals)
	}()
	return arrivals
}

// Answer is what became of a row.
type Answer struct {
	Line   int
	Result protocol.Result
	Err    error
}

// Refusal gives the coordinator's objection to a row that never became a transaction, or nil.
func (a Answer) Refusal() *protocol.Error {
	refusal, typed := errors.AsType[*protocol.Error](a.Err)
	if typed && a.Result.Outcome == "" && (refusal.Code == protocol.CodeInvalid || refusal.Code == protocol.CodeIDReused) {
		return refusal
	}
	return nil
}

func (a Answer) rolledBackFor(code protocol.ReasonCode) bool {
	return a.Result.Outcome == protocol.RolledBack && a.Result.Reason != nil && a.Result.Reason.Code == code
}

// passing reports a rollback that says nothing about the row, and leaves its id free.
func (a Answer) passing() bool {
	return a.rolledBackFor(protocol.ReasonInterrupted) || a.rolledBackFor(protocol.ReasonConflict) ||
		a.rolledBackFor(protocol.ReasonLostWork) || a.rolledBackFor(protocol.ReasonFailed)
}

func (a Answer) jobEnded() bool {
	return errors.Is(a.Err, protocol.ErrJobEnded) || a.rolledBackFor(protocol.ReasonJobEnded)
}

// final reports whether the row must not run again.
func (a Answer) final() bool {
	outcome := a.Result.Outcome
	return outcome != "" && outcome != protocol.Unknown && outcome != protocol.Pending && !a.passing() && !a.jobEnded()
}

// Insist submits a row until it has an answer that is about the row itself. It waits out
// admission control, of which it tells busy, and rollbacks that a failure elsewhere caused.
func Insist(
	ctx context.Context, row txfile.Row, submit func(context.Context, protocol.Transaction) (protocol.Result, error), busy func(Answer),
) Answer {
	for tries := 0; ; tries++ {
		result, err := submit(ctx, row.Transaction)
		answer := Answer{row.Line, result, err}
		if errors.Is(err, protocol.ErrBusy) {
			busy(answer)
		} else if !answer.passing() {
			return answer
		}
		// A generated id must stay the same from one try to the next.
		row.ID = result.ID
		if !backoff.Wait(ctx, backoff.Jitter(backoff.Delay(20*time.Millisecond, 2*time.Second, tries), row.ID, tries)) {
			return answer
		}
	}
}

// entry is a row as a job runs it.
type entry struct {
	txfile.Row
	number uint64
	digest digest
}

func newEntry(job protocol.JobStatus, row txfile.Row) (entry, error) {
	content, err := digestOf(job.Origin, row)
	if row.ID == "" {
		row.ID = generatedID(job, row.Number)
	}
	return entry{Row: row, number: uint64(row.Number), digest: content}, err //nolint:gosec // Rows count from one.
}

// generatedID is the same in every run until the job is forgotten. The name is there for people,
// cut to 32 characters, which fit in an id whatever their encoding takes.
func generatedID(job protocol.JobStatus, number int) string {
	origin := sha256.Sum256([]byte(job.Origin + job.Name))
	return fmt.Sprintf("%.32s-%x-%d", job.Name, origin[:6], number)
}
