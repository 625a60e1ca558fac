package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/command/batch"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MaxParallel bounds the transactions that one submit has in flight.
const MaxParallel = 10_000

func checkParallel(parallel int) error {
	if parallel < 1 || parallel > MaxParallel {
		return fmt.Errorf("--parallel is %d: it must be between 1 and %d", parallel, MaxParallel)
	}
	return nil
}

// Submit runs the transactions of a file, with up to parallel of them in flight, and prints
// each result as it comes.
func (s *Session) Submit(ctx context.Context, file File, parallel int) (int, error) {
	return s.submit(ctx, file, parallel, false)
}

// Enqueue is [Session.Submit] through the queue. It prints each id once JetStream has its row.
func (s *Session) Enqueue(ctx context.Context, file File, parallel int) (int, error) {
	return s.submit(ctx, file, parallel, true)
}

func (s *Session) submit(ctx context.Context, file File, parallel int, enqueues bool) (int, error) {
	if err := checkParallel(parallel); err != nil {
		return process.ExitOK, err
	}
	in, err := s.open(file)
	if err != nil {
		return process.ExitOK, err
	}
	defer in.close()
	if err := in.check(ctx); err != nil {
		return process.ExitOK, err
	}
	connect := s.connect
	if enqueues {
		connect = s.connectToNATS
	}
	if ctx, err = connect(ctx); err != nil {
		return process.ExitOK, err
	}
	b := &submission{
		reporter:  &reporter{Session: s, name: in.name},
		enqueues:  enqueues,
		parallel:  parallel,
		answers:   make(chan batch.Answer),
		explained: map[string]bool{},
	}
	err = b.run(ctx, batch.Stream(ctx, in.rows()))
	return b.status, err
}

// submission is one run of a file without a job. One goroutine starts the rows and prints their results.
type submission struct {
	*reporter
	parallel int
	answers  chan batch.Answer
	enqueues bool
	// unqueued is why a row was not enqueued. Those after it would fare no better.
	unqueued error
	// explained has the causes of unknown outcomes that have been told.
	explained map[string]bool

	// inFlight counts the rows without an answer, and latest is the last one started.
	inFlight int
	latest   txfile.Row
}

func (b *submission) run(ctx context.Context, arrivals <-chan batch.Arrival) error {
	err := b.feed(ctx, arrivals)
	// Whatever ended the input, each row that was started gets its line of output.
	for b.inFlight > 0 {
		b.land(<-b.answers)
	}
	if err = cmp.Or(b.unqueued, err); err != nil {
		return fmt.Errorf("%w; %s", err, b.progress())
	}
	if ctx.Err() != nil && b.status == process.ExitUnknown {
		return stopped(ctx)
	}
	return b.written()
}

func (b *submission) feed(ctx context.Context, arrivals <-chan batch.Arrival) error {
	for ctx.Err() == nil && b.out.Err() == nil && b.unqueued == nil {
		next := arrivals
		if b.inFlight == b.parallel {
			next = nil
		}
		select {
		case arrived, more := <-next:
			if !more || arrived.Err != nil {
				return arrived.Err
			}
			b.inFlight, b.latest = b.inFlight+1, arrived.Row
			go func() { b.answers <- b.start(ctx, arrived.Row) }()
		case answered := <-b.answers:
			b.land(answered)
		case <-ctx.Done():
		}
	}
	if err := b.written(); err != nil {
		return err
	}
	return stopped(ctx)
}

func (b *submission) start(ctx context.Context, row txfile.Row) batch.Answer {
	if !b.enqueues {
		return batch.Insist(ctx, row, b.client.Submit, b.Busy)
	}
	// There may be no coordinator to make room.
	ctx, cancel := within(ctx, b.options.ConnectTimeout, "--connect-timeout")
	defer cancel()
	return batch.Insist(ctx, row, func(ctx context.Context, tx protocol.Transaction) (protocol.Result, error) {
		id, err := b.client.Enqueue(ctx, tx)
		return protocol.Result{ID: id}, err
	}, b.Busy)
}

func stopped(ctx context.Context) error {
	return process.WithStatus(process.ExitUnknown, fmt.Errorf("stopped: %w", context.Cause(ctx)))
}

func (b *submission) progress() string {
	if b.latest.Number == 0 {
		return "nothing was submitted"
	}
	return fmt.Sprintf("nothing after transaction %d, on line %d, was submitted", b.latest.Number, b.latest.Line)
}

func (b *submission) land(answer batch.Answer) {
	b.inFlight--
	if answer.Refusal() != nil {
		b.notef("%s: %v", txfile.Position(b.name, answer.Line), answer.Err)
	}
	switch {
	case !b.enqueues || answer.Refusal() != nil:
		b.explainUnknown(answer)
		b.report(answer)
	case answer.Err != nil:
		b.unqueued = cmp.Or(b.unqueued, fmt.Errorf("%s: %w", txfile.Position(b.name, answer.Line), answer.Err))
	case b.options.JSON:
		b.out.JSON(queuedRow{answer.Result.ID, answer.Line, true})
	default:
		b.out.Linef("%s  queued", render.ID(answer.Result.ID))
	}
}

// explainUnknown says why a row has no outcome, once for all the rows with that cause.
func (b *submission) explainUnknown(answer batch.Answer) {
	why, ok := errors.AsType[*protocol.Error](answer.Err)
	if ok && (why.Code == protocol.CodeUnknown || why.Code == protocol.CodeUnavailable) && !b.explained[why.Message] {
		b.explained[why.Message] = true
		b.notef("%s: %v", txfile.Position(b.name, answer.Line), answer.Err)
	}
}

type queuedRow struct {
	ID     string `json:"id"`
	Line   int    `json:"line"`
	Queued bool   `json:"queued"`
}
