package batch

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MismatchError reports that the input differs from the input of the job's earlier runs. Nothing has run.
type MismatchError struct{ error }

func mismatchf(format string, args ...any) error { return MismatchError{fmt.Errorf(format, args...)} }

// skipDone reads the rows up to the job's last commit, and checks them against its mark. Those
// among them that have no outcome are queued, and are few enough to have fitted in that mark.
func (r *run) skipDone(ctx context.Context) error {
	progress := r.status.Progress
	if progress.Last.ID == "" {
		return nil
	}
	last, ok := parseMark(progress.Last.CommitID)
	if !ok || last.row != progress.Last.Number {
		return mismatchf("job %q belongs to another program: its last commit, %q, is not a row of a batch", r.status.Name, progress.Last.ID)
	}
	r.latest = last
	var sum digest
	var differing []entry
	for r.read.number < last.row {
		row, err := r.nextDone(ctx, last.row)
		if err != nil {
			return err
		}
		before, wasOpen := last.open[row.number]
		if !wasOpen {
			sum.add(row.digest)
		}
		differs := wasOpen && before != row.digest.short()
		r.outdated = r.outdated || differs
		if wasOpen && row.number > progress.Settled && !slices.Contains(progress.Ahead, row.number) {
			r.queue = append(r.queue, row)
			continue
		}
		if differs {
			differing = append(differing, row)
		}
		r.sum.add(row.digest)
		r.tally.Skipped++
		r.Observer.Progress(r.tally)
	}
	if sum != last.sum {
		return mismatchf("%s has changed in the part that job %q has done, which ends with row %d on line %d",
			r.Source, r.status.Name, last.row, r.read.Line)
	}
	for _, row := range differing {
		if err := r.checkMended(ctx, row); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) nextDone(ctx context.Context, last uint64) (entry, error) {
	select {
	case arrived, more := <-r.arrivals:
		if !more {
			return entry{}, mismatchf("%s has become shorter: it ends with row %d, and job %q has come to row %d",
				r.Source, r.read.number, r.status.Name, last)
		}
		if errors.Is(arrived.Err, protocol.ErrInvalid) {
			return entry{}, mismatchf("%w; so it has changed in the part that job %q has done, which ends with row %d",
				arrived.Err, r.status.Name, last)
		}
		return r.accept(arrived)
	case <-r.Job.Done():
		return entry{}, ErrLeaseLost
	case <-ctx.Done():
		return entry{}, ErrInterrupted
	}
}

// checkMended looks at a row that is done, and is not what it was when the last commit started.
// It may have been mended before it ran, which only its own commit can tell.
func (r *run) checkMended(ctx context.Context, row entry) error {
	position := txfile.Position(r.Source, row.Line)
	result, err := r.Lookup(ctx, row.ID)
	if errors.Is(err, protocol.ErrNotFound) {
		// A mended row ran after the last commit, so it would be remembered at least as long.
		if _, err = r.Lookup(ctx, r.status.Progress.Last.ID); errors.Is(err, protocol.ErrNotFound) {
			r.Observer.Note(fmt.Sprintf("%s: row %d was edited, too long ago to tell whether before or after it ran; "+
				"it does not run again", position, row.number))
			return nil
		}
	}
	if err != nil {
		return err
	}
	if own, ok := parseMark(result.CommitID); ok && own.own == row.digest.short() {
		return nil
	}
	if result.Outcome != "" && result.CommitID == "" {
		// A rollback keeps no identification, but has applied nothing either.
		r.Observer.Note(fmt.Sprintf("%s: row %d was edited, and is %s; it does not run again", position, row.number, result.Outcome))
		return nil
	}
	return mismatchf("%s: row %d has changed since job %q ran it", position, row.number, r.status.Name)
}
