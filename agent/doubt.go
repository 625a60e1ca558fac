package agent

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Doubt is a branch that is prepared, and does not know the decision.
type Doubt struct {
	protocol.BranchKey
	// ID is the transaction's id. It is empty for a prepared database transaction, whose rows cannot be read. The
	// other agents and the coordinator know such a branch by its attempt.
	ID string `json:"id,omitempty"`
	// Peers names the transaction's other agents.
	Peers []string `json:"peers"`
	// Since is when the branch was prepared. It is zero if the database does not report that.
	Since time.Time `json:"since,omitzero"`
}

// InDoubt lists the branches in doubt of all replicas, oldest first. It needs only the
// resource: no NATS, no coordinator, and no call of Run.
func (a *Agent[Tx]) InDoubt(ctx context.Context) ([]Doubt, error) {
	var doubts []Doubt
	err := a.withWorker(ctx, func(worker *work.Worker[Tx]) error {
		scan, err := worker.Scan(ctx)
		for _, d := range scan.InDoubt {
			doubts = append(doubts, Doubt{BranchKey: d.Key, ID: d.ID, Peers: d.Peers, Since: d.Since})
		}
		return err
	})
	slices.SortFunc(doubts, func(a, b Doubt) int { return cmp.Compare(a.Attempt, b.Attempt) })
	return doubts, err
}

// Force commits or rolls back the agent's branch of an attempt without waiting for the decision, and frees its
// locks. If the real decision turns out to differ, the transaction is damaged. The forced decision is stored with
// the name given in by, and a running replica reports it when a coordinator is back.
//
// Like InDoubt, Force needs only the resource. For a branch that is not in doubt, it returns
// [protocol.ErrWrongState].
func (a *Agent[Tx]) Force(ctx context.Context, attempt string, outcome protocol.Outcome, by string) error {
	if outcome != protocol.Committed && outcome != protocol.RolledBack {
		return protocol.Errorf(protocol.CodeInvalid, "", "a forced decision is committed or rolled_back, not %.40q", outcome)
	}
	decision := &protocol.Forced{Outcome: outcome, By: cmp.Or(by, "an operator"), At: time.Now(), Ending: protocol.Explicit}
	return a.withWorker(ctx, func(worker *work.Worker[Tx]) error {
		scan, err := worker.Scan(ctx)
		if err != nil {
			return err
		}
		i := slices.IndexFunc(scan.InDoubt, func(d work.Doubt) bool { return d.Key.Attempt == attempt })
		if i < 0 {
			return protocol.Errorf(protocol.CodeWrongState, "",
				"agent %s has no branch in doubt in attempt %.40q, and only such a branch can be forced", a.name, attempt)
		}
		return forceWithRetry(ctx, worker, scan.InDoubt[i].Key, decision)
	})
}

// forceWithRetry forces the decision, and retries while a replica holds the branch's connection.
func forceWithRetry[Tx any](ctx context.Context, worker *work.Worker[Tx], key protocol.BranchKey, decision *protocol.Forced) error {
	for {
		forced, err := worker.Force(ctx, key, decision)
		switch {
		case errors.Is(err, work.ErrOvertaken):
			return &protocol.Error{Code: protocol.CodeWrongState, Message: "nothing was forced", Cause: err}
		case forced != nil && forced.Outcome != decision.Outcome:
			return protocol.Errorf(protocol.CodeWrongState, "", "%s has already forced the branch to be %s", forced.By, forced.Outcome)
		case !errors.Is(err, resource.ErrBusy):
			return err
		}
		select {
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return errors.Join(err, context.Cause(ctx))
		}
	}
}

// withWorker uses the running worker, or opens the resource for the call.
func (a *Agent[Tx]) withWorker(ctx context.Context, use func(*work.Worker[Tx]) error) error {
	if err := a.validate(); err != nil {
		return err
	}
	a.mu.Lock()
	if worker, running, notReady := a.worker, a.running, a.notReady; running {
		a.mu.Unlock()
		if worker == nil {
			return notReady
		}
		return use(worker)
	}
	defer a.mu.Unlock()
	worker, err := a.open(ctx)
	if err != nil {
		return err
	}
	return errors.Join(use(worker), a.resource.Close())
}
