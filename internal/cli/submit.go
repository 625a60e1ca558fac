package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/process"
	"github.com/syncpoint-go/syncpoint/internal/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// MaxParallel bounds the transactions that one submit has in flight.
const MaxParallel = 10_000

// Submit runs the transactions of a file, or of stdin if path is "-", with up to parallel of
// them in flight, and prints each result as it comes.
func (s *Session) Submit(ctx context.Context, path string, stdin io.Reader, parallel int) (int, error) {
	if parallel < 1 || parallel > MaxParallel {
		return process.ExitOK, fmt.Errorf("--parallel is %d: it must be between 1 and %d", parallel, MaxParallel)
	}
	in, err := openInput(path, stdin)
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
	b := &batch{Session: s, name: in.name, parallel: parallel, answers: make(chan answer)}
	err = b.run(ctx, in.stream(ctx))
	return b.status, err
}

// batch is one run of a file. One goroutine starts the rows and prints their results.
type batch struct {
	*Session
	name     string
	parallel int
	answers  chan answer
	busyNote sync.Once

	// inFlight counts the rows without an answer, and latest is the last one started.
	inFlight int
	latest   txfile.Row
	status   int
}

type answer struct {
	line   int
	result protocol.Result
	err    error
}

func (b *batch) run(ctx context.Context, arrivals <-chan arrival) error {
	err := b.feed(ctx, arrivals)
	// Whatever ended the input, each row that was started gets its line of output.
	for b.inFlight > 0 {
		b.report(<-b.answers)
	}
	if err != nil {
		return fmt.Errorf("%w; %s", err, b.progress())
	}
	if ctx.Err() != nil && b.status == process.ExitUnknown {
		return stopped(ctx)
	}
	return b.written()
}

func (b *batch) feed(ctx context.Context, arrivals <-chan arrival) error {
	for ctx.Err() == nil && b.out.Err() == nil {
		next := arrivals
		if b.inFlight == b.parallel {
			next = nil
		}
		select {
		case arrived, more := <-next:
			if !more || arrived.err != nil {
				return arrived.err
			}
			b.inFlight, b.latest = b.inFlight+1, arrived.row
			go func() { b.answers <- b.submit(ctx, arrived.row) }()
		case answered := <-b.answers:
			b.report(answered)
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

func (b *batch) progress() string {
	if b.latest.Number == 0 {
		return "nothing was submitted"
	}
	return fmt.Sprintf("nothing after transaction %d, on line %d, was submitted", b.latest.Number, b.latest.Line)
}

// submit waits out admission control, with jitter so that parallel rows do not return together.
func (b *batch) submit(ctx context.Context, row txfile.Row) answer {
	for wait := 20 * time.Millisecond; ; wait = min(2*wait, 2*time.Second) {
		result, err := b.client.Submit(ctx, row.Transaction)
		if !errors.Is(err, protocol.ErrBusy) {
			return answer{row.Line, result, err}
		}
		// A generated id must stay the same from one try to the next.
		row.ID = result.ID
		b.busyNote.Do(func() { b.notef("%s: %v (waiting for room)", txfile.Position(b.name, row.Line), err) })
		select {
		case <-time.After(wait/2 + rand.N(wait/2)): //nolint:gosec // Jitter is no secret.
		case <-ctx.Done():
			return answer{row.Line, result, err}
		}
	}
}

// refusal is the JSON line of a row that never became a transaction.
type refusal struct {
	ID    string          `json:"id"`
	Line  int             `json:"line"`
	Error *protocol.Error `json:"error"`
}

func (b *batch) report(a answer) {
	b.inFlight--
	if a.result.Outcome == "" && process.ExitStatus(a.err) == process.ExitUsage {
		if refused, ok := errors.AsType[*protocol.Error](a.err); ok {
			b.status = max(b.status, process.ExitUsage)
			b.notef("%s: %v", txfile.Position(b.name, a.line), a.err)
			if b.options.JSON {
				b.out.JSON(refusal{a.result.ID, a.line, refused})
			}
			return
		}
	}
	if a.result.Outcome == "" {
		// Even a request that reached nobody leaves its id unknown: an earlier run may have used it.
		a.result.Outcome = protocol.Unknown
	}
	b.status = max(b.status, statusOf(a.result))
	if b.options.JSON {
		b.out.JSON(struct {
			protocol.Result
			Line int `json:"line"`
		}{a.result, a.line})
	} else {
		b.out.Summary("", a.result)
	}
}
