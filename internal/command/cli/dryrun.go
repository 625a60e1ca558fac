package cli

import (
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/command/batch"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// checksAhead is how many rows the coordinator may be asked about before the oldest is reported.
const checksAhead = 32

// DryRun checks the transactions of a file as a submit would, reports each one that would be
// refused, and runs nothing. With asJob the rows must also fit a job, which is not opened.
func (s *Session) DryRun(ctx context.Context, file File, parallel int, asJob bool) (int, error) {
	if err := checkParallel(parallel); err != nil {
		return process.ExitOK, err
	}
	in, err := s.open(file)
	if err != nil {
		return process.ExitOK, err
	}
	defer in.close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	d := &dryRun{Session: s, name: in.name, asJob: asJob}
	if err := d.run(ctx, batch.Stream(ctx, in.rows())); err != nil {
		return process.ExitOK, fmt.Errorf("%w; the dry run stopped with %s; nothing was run", err, d.tally())
	}
	if summary := fmt.Sprintf("dry run: %s; nothing was run", d.tally()); s.options.JSON {
		s.notef("%s", summary)
	} else {
		s.out.Linef("%s", summary)
	}
	if d.refused > 0 {
		return process.ExitUsage, s.written()
	}
	return process.ExitOK, s.written()
}

// dryRun is one pass over a file. It reports the rows in their order.
type dryRun struct {
	*Session
	name  string
	asJob bool
	ids   recentIDs

	pending         []pendingCheck
	passed, refused int
}

type pendingCheck struct {
	txfile.Row
	verdict chan error
}

func (d *dryRun) tally() string { return fmt.Sprintf("%d valid, %d invalid", d.passed, d.refused) }

func (d *dryRun) run(ctx context.Context, arrivals <-chan batch.Arrival) error {
	var unreadable error
	for arrivals != nil || len(d.pending) > 0 {
		next, oldest := arrivals, chan error(nil)
		if len(d.pending) == checksAhead {
			next = nil
		}
		if len(d.pending) > 0 {
			oldest = d.pending[0].verdict
		}
		select {
		case arrived, more := <-next:
			if !more || arrived.Row.Number == 0 {
				arrivals, unreadable = nil, arrived.Err
				continue
			}
			// What is wrong with the file alone is told even where no coordinator runs.
			if arrived.Err == nil && d.client == nil {
				connected, err := d.connect(ctx)
				if err != nil {
					return err
				}
				ctx = connected
			}
			d.start(ctx, arrived)
		case verdict := <-oldest:
			if err := d.report(d.pending[0].Row, verdict); err != nil {
				return err
			}
			d.pending = d.pending[1:]
		case <-ctx.Done():
			return stopped(ctx)
		}
	}
	return unreadable
}

func (d *dryRun) start(ctx context.Context, arrived batch.Arrival) {
	check := pendingCheck{arrived.Row, make(chan error, 1)}
	d.pending = append(d.pending, check)
	err := arrived.Err
	if err == nil && d.asJob {
		err = batch.CheckRow(d.name, check.Row)
	}
	if err != nil {
		check.verdict <- err
		return
	}
	go func() { check.verdict <- d.client.Check(ctx, check.Transaction) }()
}

// passedRow is the JSON line of a row that would be taken.
type passedRow struct {
	ID          string               `json:"id"`
	Line        int                  `json:"line"`
	Valid       bool                 `json:"valid"`
	Transaction protocol.Transaction `json:"transaction"`
}

// report gives an error for a verdict that is not about the row.
func (d *dryRun) report(row txfile.Row, verdict error) error {
	if verdict == nil {
		verdict = d.checkRepeat(row)
	}
	refused := batch.Answer{Err: verdict}.Refusal()
	if fault, ok := errors.AsType[*txfile.Error](verdict); ok {
		refused = &protocol.Error{Code: protocol.CodeInvalid, Message: fault.Message}
		d.notef("%v", fault)
	} else if refused != nil {
		d.notef("%s: %v", txfile.Position(d.name, row.Line), refused)
	} else if verdict != nil {
		return verdict
	}
	var line any = passedRow{row.ID, row.Line, true, row.Transaction}
	if refused == nil {
		d.passed++
	} else {
		d.refused++
		line = refusal{row.ID, row.Line, refused}
	}
	if d.options.JSON {
		d.out.JSON(line)
	}
	return d.written()
}

// checkRepeat finds what the coordinator would, had it got the earlier rows.
func (d *dryRun) checkRepeat(row txfile.Row) error {
	switch line, same := d.ids.add(row); {
	case line == 0:
	case same:
		d.notef("%s: transaction %q repeats line %d, so its work would run once", txfile.Position(d.name, row.Line), row.ID, line)
	default:
		return protocol.Errorf(protocol.CodeIDReused, row.ID, "line %d has the same id with other content: give each row its own id", line)
	}
	return nil
}
