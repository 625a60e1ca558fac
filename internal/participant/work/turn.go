package work

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/function"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// turn runs a saga's function, which touches no resource.
func (w *Worker[Tx]) turn(ctx context.Context, r *protocol.Record) branch.Report {
	if r.Turn == nil || len(r.Calls) != 1 {
		return failure(errors.New("the record does not have a turn of one function"))
	}
	operation, err := w.find(r.Calls[0])
	if err != nil || operation.Function == nil {
		return failure(cmp.Or(err, fmt.Errorf("operation %q of this replica is not a function", r.Calls[0].Op)))
	}
	reply, err := w.functions.Turn(ctx, w.Replica, operation.Function, r)
	if w.Fault.At(fault.AfterTurn) {
		return branch.Report{}
	}
	if err == nil {
		return branch.Report{Reply: reply}
	}
	report := failure(err)
	if errors.Is(err, function.ErrLost) {
		report.Reply.Reason.Code = protocol.ReasonLostWork
	}
	return report
}

// EndRuns ends the runs of functions that wait for their next turn.
func (w *Worker[Tx]) EndRuns() {
	w.functions.Expire()
	w.functions.Expire()
}
