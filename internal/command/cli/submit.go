package cli

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/command/batch"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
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
	if ctx, err = s.connect(ctx); err != nil {
		return process.ExitOK, err
	}
	b := &submission{reporter: &reporter{Session: s, name: in.name}, parallel: parallel, answers: make(chan batch.Answer)}
	err = b.run(ctx, batch.Stream(ctx, in.rows()))
	return b.status, err
}

// submission is one run of a file without a job. One goroutine starts the rows and prints their results.
type submission struct {
	*reporter
	parallel int
	answers  chan batch.Answer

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
	if err != nil {
		return fmt.Errorf("%w; %s", err, b.progress())
	}
	if ctx.Err() != nil && b.status == process.ExitUnknown {
		return stopped(ctx)
	}
	return b.written()
}

func (b *submission) feed(ctx context.Context, arrivals <-chan batch.Arrival) error {
	for ctx.Err() == nil && b.out.Err() == nil {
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
			go func() { b.answers <- batch.Insist(ctx, arrived.Row, b.client.Submit, b.Busy) }()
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
	b.report(answer)
}
