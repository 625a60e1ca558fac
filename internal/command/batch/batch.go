package batch

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Job is the part of coordinator.Job that a batch uses.
type Job interface {
	Status() protocol.JobStatus
	SubmitAt(ctx context.Context, tx protocol.Transaction, place protocol.Place) (protocol.Result, error)
	SettleThrough(ctx context.Context, number uint64, commitID string) error
	Done() <-chan struct{}
	Close(ctx context.Context) error
	Abort(ctx context.Context) error
}

// Observer hears what a run does. All but Busy are called from the goroutine of [Batch.Run].
type Observer interface {
	// Answered gets each outcome, refusal and unknown outcome. An error stops the batch.
	Answered(Answer) error
	// Busy gets each refusal by admission control, which is waited out.
	Busy(Answer)
	Progress(Tally)
	Note(text string)
}

// Tally counts rows.
type Tally struct {
	// Skipped counts the rows that got their outcomes in earlier runs. Succeeded and Failed count this run's rows.
	Skipped, Succeeded, Failed int
	// Next is the first row without an outcome, once the run is over.
	Next uint64
}

// Done is the number of rows that have their outcomes.
func (t Tally) Done() int { return t.Skipped + t.Succeeded + t.Failed }

// What stops a batch through no fault of its input.
var (
	ErrInterrupted = errors.New("interrupted")
	ErrLeaseLost   = errors.New("this run has lost the job's lease, as it was silent for too long or another run took over")
)

// Batch is one run of a job over a file.
type Batch struct {
	Job Job
	// Lookup is coordinator.Client.Lookup.
	Lookup func(ctx context.Context, id string) (protocol.Result, error)
	// Source names the input in messages.
	Source string
	// Parallel bounds the rows in flight. With 1 they run in order.
	Parallel int
	Observer Observer
}

const (
	// abortTimeout bounds the wait for an abnormal end. Without us, the lease brings it about.
	abortTimeout = 5 * time.Second
	// lastAnswers is how long answers may trail the job's end. All are decided by then, but a
	// rollback would wait for an agent that is away.
	lastAnswers = time.Second
)

// run is the state of a Batch, which one goroutine owns.
type run struct {
	Batch
	status   protocol.JobStatus
	arrivals <-chan Arrival
	tally    Tally

	// read is the latest row taken from the input. Queue has the rows that wait to start.
	read  entry
	queue []entry
	// sum is the rolling hash of the rows that have an outcome. Open has the rows that have started and have
	// no outcome yet.
	sum  digest
	open map[uint64]shortDigest

	answers  chan flight
	inFlight int
	resumed  sync.Once

	// latest is the mark of the highest commit. Outdated says that it has a row from before that was mended.
	latest   mark
	outdated bool
	// unrecorded is the highest row whose outcome was not a commit of this job. The job's
	// progress learns of it only from a commit that counts it among the settled.
	unrecorded, settled uint64
}

// flight is a row that has been started.
type flight struct {
	entry
	Answer
	place protocol.Place
}

// Run runs the rows that earlier runs have left, and ends the job: normally if every row has its
// outcome, or if the input is refused with a [MismatchError]. A bad row gives a [txfile.Error].
func (b Batch) Run(ctx context.Context, rows iter.Seq2[txfile.Row, error]) (Tally, error) {
	reading, stopReading := context.WithCancel(ctx)
	defer stopReading()
	// Rows outlive an interrupt, so that the end of the job can give them their real outcomes.
	flying, ground := context.WithCancel(context.WithoutCancel(ctx))
	defer ground()
	r := &run{Batch: b, status: b.Job.Status(), arrivals: Stream(reading, rows), open: map[uint64]shortDigest{}, answers: make(chan flight)}

	err := r.skipDone(ctx)
	if _, mismatch := errors.AsType[MismatchError](err); mismatch {
		return r.tally, errors.Join(err, b.Job.Close(ctx))
	}
	if err == nil {
		err = r.feed(ctx, flying)
	}
	if err == nil {
		err = r.finish(ctx)
	}
	if err != nil {
		r.abort(flying, ground)
	}
	r.tally.Next = r.firstOpen()
	return r.tally, err
}

func (r *run) accept(arrived Arrival) (row entry, err error) {
	if arrived.Err != nil {
		return entry{}, arrived.Err
	}
	if row, err = newEntry(r.status, arrived.Row); err == nil {
		r.read = row
	}
	return row, err
}

// feed starts rows until the input ends or one fails, and waits for those in flight.
func (r *run) feed(ctx, flying context.Context) error {
	var failure error
	for arrivals := r.arrivals; ; {
		if ctx.Err() != nil {
			return ErrInterrupted
		}
		for started := true; started && failure == nil && len(r.queue) > 0; {
			started, failure = r.start(flying)
		}
		if r.inFlight == 0 && (failure != nil || arrivals == nil) {
			return failure
		}
		next := arrivals
		if failure != nil || len(r.queue) > 0 || r.inFlight == r.Parallel {
			next = nil
		}
		select {
		case arrived, more := <-next:
			if !more {
				arrivals = nil
			} else if row, err := r.accept(arrived); err != nil {
				failure = err
			} else {
				r.queue = append(r.queue, row)
			}
		case landed := <-r.answers:
			failure = earlier(failure, r.land(landed))
		case <-r.Job.Done():
			return ErrLeaseLost
		case <-ctx.Done():
		}
	}
}

// earlier picks the failure to report: of two bad rows, the one at which the next run resumes.
func earlier(first, second error) error {
	a, firstIsRow := errors.AsType[*txfile.Error](first)
	b, secondIsRow := errors.AsType[*txfile.Error](second)
	if first == nil || (firstIsRow && secondIsRow && b.Line < a.Line) {
		return second
	}
	return first
}

func (r *run) firstOpen() uint64 {
	first := r.read.number + 1
	if len(r.queue) > 0 {
		first = r.queue[0].number
	}
	for number := range r.open {
		first = min(first, number)
	}
	return first
}

// start starts the first row of the queue, unless that must wait for rows in flight.
func (r *run) start(ctx context.Context) (started bool, err error) {
	row := r.queue[0]
	place := protocol.Place{Number: row.number, Settled: r.firstOpen() - 1}
	if r.inFlight == r.Parallel || place.Number-place.Settled > protocol.MaxJobWindow {
		return false, nil
	}
	m := mark{label: row.CommitID, row: row.number, own: row.digest.short(), sum: r.sum, open: r.open}
	m.sum.add(row.digest)
	row.CommitID = m.String()
	if len(row.CommitID) > protocol.MaxCommitIDBytes {
		if r.inFlight > 0 {
			// The mark shrinks with each answer.
			return false, nil
		}
		return false, r.badRow(row, m.overflow())
	}
	r.resumed.Do(func() {
		if r.tally.Skipped > 0 {
			r.Observer.Note(fmt.Sprintf("job %q resumes at row %d (%s), with %d done",
				r.status.Name, row.number, txfile.Position(r.Source, row.Line), r.tally.Skipped))
		}
	})
	r.queue, r.open[row.number] = r.queue[1:], m.own
	r.inFlight++
	go func() {
		answer := Insist(ctx, row.Row, func(ctx context.Context, tx protocol.Transaction) (protocol.Result, error) {
			return r.Job.SubmitAt(ctx, tx, place)
		}, r.Observer.Busy)
		r.answers <- flight{row, answer, place}
	}()
	return true, nil
}

func (r *run) badRow(row entry, message string) error {
	return &txfile.Error{File: r.Source, Line: row.Line, Message: message}
}

// land takes a row's answer. An error means that no further row may start.
func (r *run) land(f flight) error {
	r.inFlight--
	switch {
	case f.final():
		r.record(f)
		defer r.Observer.Progress(r.tally)
		return r.Observer.Answered(f.Answer)
	case f.jobEnded():
		return ErrLeaseLost
	case f.Refusal() != nil:
		message := f.Err.Error()
		if errors.Is(f.Err, protocol.ErrIDReused) && f.ID == generatedID(r.status, f.Number) {
			message = fmt.Sprintf("row %d has changed since it ran: put it back, and append the new content as a row of its own", f.number)
		}
		return errors.Join(r.badRow(f.entry, message), r.Observer.Answered(f.Answer))
	case f.Result.Outcome == protocol.Unknown:
		return errors.Join(f.Err, r.Observer.Answered(f.Answer))
	}
	return f.Err
}

func (r *run) record(f flight) {
	delete(r.open, f.number)
	r.sum.add(f.digest)
	if f.Err == nil {
		r.tally.Succeeded++
	} else {
		r.tally.Failed++
	}
	// Another identification is that of a transaction which had the row's id before. A saga that
	// outlived an earlier run may have the same one, but that run's progress was closed without it.
	outlived := f.Result.Outcome == protocol.Completed && f.Result.Attempt < r.status.Run
	if f.Err != nil || f.Result.CommitID != f.CommitID || outlived {
		r.unrecorded = max(r.unrecorded, f.number)
		return
	}
	r.settled = max(r.settled, f.place.Settled)
	if f.number > r.latest.row {
		r.latest, _ = parseMark(f.CommitID)
		r.outdated = false
	}
}

// finish leaves the job's progress covering every row. Otherwise a row that rolled back at the
// end would run again once its id is forgotten, perhaps after someone has made up for it.
func (r *run) finish(ctx context.Context) error {
	if r.unrecorded > r.settled || r.outdated {
		whole := mark{label: r.latest.label, row: r.read.number, own: r.read.digest.short(), sum: r.sum}
		if len(whole.String()) > protocol.MaxCommitIDBytes {
			whole.label = ""
		}
		if err := r.settleAll(ctx, whole); err != nil {
			return err
		}
	}
	return r.Job.Close(ctx)
}

func (r *run) settleAll(ctx context.Context, whole mark) error {
	for {
		switch err := r.Job.SettleThrough(ctx, whole.row, whole.String()); {
		case errors.Is(err, protocol.ErrJobEnded):
			return ErrLeaseLost
		case !errors.Is(err, protocol.ErrRolledBack) && !errors.Is(err, protocol.ErrBusy):
			return err
		}
		// A restart of the coordinator rolled it back, or there is no room just now.
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return ErrInterrupted
		}
	}
}

// abort ends the job abnormally, and reports the outcomes that this gives the rows in flight.
func (r *run) abort(flying context.Context, ground context.CancelFunc) {
	ctx, cancel := context.WithTimeout(flying, abortTimeout)
	defer cancel()
	if r.Job.Abort(ctx) != nil {
		r.Observer.Note("the job has not ended yet; it will without this process, and the next run waits for that")
	}
	defer time.AfterFunc(lastAnswers, ground).Stop()
	for r.inFlight > 0 {
		// What stopped the run is known already.
		_ = r.land(<-r.answers)
	}
}
