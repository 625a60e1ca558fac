package live

import (
	"context"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	damagedID = "invoice-2038"
	inDoubtID = "invoice-2041"
	stuckID   = "order-4711"
	resyncID  = "reward-0950"
)

// stageTrouble makes each kind of trouble for real, by cutting links at the worst moments.
func (s *shop) stageTrouble(ctx context.Context) error {
	if err := s.stageDoubt(ctx, damagedID); err != nil {
		return err
	}
	if _, err := s.rig.Client.Operator("on-call").Force(ctx, damagedID, protocol.RolledBack); err != nil {
		return err
	}
	s.agents["ledger"].Heal()
	if err := s.await(ctx, damagedID, func(r protocol.Result) bool { return r.Outcome == protocol.Damaged }); err != nil {
		return err
	}
	if err := s.stageDoubt(ctx, inDoubtID); err != nil {
		return err
	}
	reward := order{ID: resyncID, Cents: 1200}
	s.agents["loyalty"].Trap(fault.AfterCommit, false)
	for _, tx := range []protocol.Transaction{
		checkout(reward, protocol.Call("loyalty", "award", reward)),
		delivery(order{ID: stuckID, Cents: 8900, RefusedAt: "shipping", UndoFailsAt: "payments"}),
	} {
		if _, err := s.rig.Client.Start(ctx, tx); err != nil {
			return err
		}
	}
	// These fail for the same cause, so the console shows them as one group.
	for i := range int64(11) {
		o := order{ID: fmt.Sprint("order-", 4712+i), Cents: 1900 + 700*i, RefusedAt: "shipping", UndoFailsAt: "payments"}
		if _, err := s.rig.Client.Start(ctx, delivery(o)); err != nil {
			return err
		}
	}
	if err := s.await(ctx, resyncID, func(r protocol.Result) bool { return r.ResyncInProgress }); err != nil {
		return err
	}
	return s.await(ctx, stuckID, func(r protocol.Result) bool { return r.Stuck })
}

// stageDoubt cuts the last agent off between its commit and its answer.
func (s *shop) stageDoubt(ctx context.Context, id string) error {
	invoice := order{ID: id, Cents: 14900}
	tx := checkout(invoice, protocol.Call("ledger", "post", invoice))
	tx.LastAgent = "ledger"
	cut := s.agents["ledger"].Trap(fault.AfterCommit, false)
	if _, err := s.rig.Client.Start(ctx, tx); err != nil {
		return err
	}
	select {
	case <-cut:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%s: %w", id, context.Cause(ctx))
	}
}

// healOnceForced lets the visitor learn whether the forced decision was the real one.
func (s *shop) healOnceForced(ctx context.Context) {
	if s.await(ctx, inDoubtID, func(r protocol.Result) bool { return r.Forced != nil }) == nil {
		s.agents["ledger"].Heal()
	}
}

func (s *shop) await(ctx context.Context, id string, reached func(protocol.Result) bool) error {
	for ticks := time.Tick(100 * time.Millisecond); ; <-ticks {
		// The lookup fails once the context has ended.
		if result, err := s.rig.Client.Lookup(ctx, id); err != nil || reached(result) {
			return err
		}
	}
}
