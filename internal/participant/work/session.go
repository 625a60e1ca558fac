package work

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// session is a local transaction with the operations that have run in it.
type session[Tx any] struct {
	resource.Session[Tx]
	name  string
	scope scope.Branch
	calls []protocol.Invocation
	size  int
	// probes says that its operations wait for locks only very briefly.
	probes bool
	// onePhase says that the resource was told that the session will not be prepared.
	onePhase bool
	// returned is the answer to the latest call, for a repeat of it.
	returned *protocol.Record
}

var errLostWork = &Refusal{
	Code:    protocol.ReasonLostWork,
	Message: "this replica does not have the branch's earlier operations",
}

// session takes the open session that the record names, or begins a new one. It fails if the branch's earlier work
// is lost, so that the branch cannot be mistaken for one that had no earlier work.
func (w *Worker[Tx]) session(ctx context.Context, r *protocol.Record) (*session[Tx], error) {
	s := w.take(r.BranchKey)
	if s != nil && s.name == r.Session && len(s.calls) == r.Done {
		return s, nil
	}
	if s != nil {
		s.discard(ctx)
	}
	if r.Session != "" || r.Done > 0 {
		return nil, errLostWork
	}
	onePhase := r.Kind != protocol.KindCall && (r.Kind != protocol.KindPrepare || w.onlyTries(r.Calls)) && w.fitOnePhase(r.Calls)
	claim := resource.Claim{Key: r.BranchKey, LockWait: lockWait(r), Probe: w.probe(ctx, r), Peers: r.Peers, OnePhase: onePhase}
	begun, err := w.Resource.Begin(ctx, claim)
	if err != nil {
		return nil, err
	}
	return &session[Tx]{Session: begun, onePhase: onePhase, probes: claim.Probe > 0, scope: w.scopeOf(r)}, nil
}

func (w *Worker[Tx]) scopeOf(r *protocol.Record) scope.Branch {
	return scope.Branch{
		Namespace: w.Owner.Namespace, Agent: w.Owner.Agent, ID: r.ID, Key: r.BranchKey, Token: r.Token,
		Joinable: r.Kind != protocol.KindStep && !w.Traits.Stateless,
	}
}

// fitOnePhase reports whether the calls may run in a one-phase session: the resource has declined none of their
// operations in such a session.
func (w *Worker[Tx]) fitOnePhase(calls []protocol.Invocation) bool {
	return !slices.ContainsFunc(calls, func(call protocol.Invocation) bool {
		_, declined := w.needPrepare.Load(call.Op)
		return declined
	})
}

// declines reports whether the error asks for a session that can be prepared. If so, it remembers that for the
// calls' operations.
func (w *Worker[Tx]) declines(calls []protocol.Invocation, err error) bool {
	if !errors.Is(err, resource.ErrNotOnePhase) {
		return false
	}
	for _, call := range calls {
		w.needPrepare.Store(call.Op, true)
	}
	return true
}

// start runs a record's operations in the branch's session. If it returns a session, the caller must end that
// session.
func (w *Worker[Tx]) start(ctx context.Context, r *protocol.Record) (s *session[Tx], results []json.RawMessage, err error) {
	if s, err = w.session(ctx, r); err != nil {
		return nil, nil, err
	}
	results, err = w.run(ctx, s, r.Calls)
	if s.scope.Unreadable && r.Kind != protocol.KindCall && len(s.calls) == 1 {
		// Return no result, so that a later step's reference to it fails instead of reading a null.
		results = nil
	}
	if err == nil && s.onePhase && r.Kind == protocol.KindHandoff && s.scope.Subordinate != nil && w.Store().CanPrepare {
		// The last agent may have to prepare, to delegate the decision to an agent that it has called.
		err = resource.ErrNotOnePhase
	}
	if s.onePhase && w.declines(r.Calls, err) {
		s.discard(ctx)
		return w.start(ctx, r)
	}
	mayQueue := s.probes && lockWait(r) >= minLockWaitToQueue && s.scope.Subordinate == nil
	if err != nil && mayQueue && w.reasonFor(err).Code == protocol.ReasonConflict {
		s.discard(ctx)
		if err := w.waitInQueue(ctx); err != nil {
			return nil, nil, err
		}
		return w.start(ctx, r)
	}
	return s, results, err
}

func lockWait(r *protocol.Record) time.Duration {
	if r.LockWaitMillis <= 0 {
		return 2 * time.Second
	}
	return time.Duration(r.LockWaitMillis) * time.Millisecond
}

func (w *Worker[Tx]) take(key protocol.BranchKey) *session[Tx] {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := w.open[key]
	delete(w.open, key)
	return s
}

func (w *Worker[Tx]) keep(key protocol.BranchKey, s *session[Tx]) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.open == nil {
		w.open = map[protocol.BranchKey]*session[Tx]{}
	}
	if s.name == "" {
		w.sessions++
		s.name = w.Replica + "/" + strconv.Itoa(w.sessions)
	}
	w.open[key] = s
}

// DiscardOpen rolls back every open session, and ends the runs of functions. No task may be running.
func (w *Worker[Tx]) DiscardOpen(ctx context.Context) {
	w.EndRuns()
	for _, key := range slices.Collect(maps.Keys(w.open)) {
		w.take(key).discard(ctx)
	}
}

func (w *Worker[Tx]) expire(ctx context.Context, key protocol.BranchKey) branch.Report {
	s := w.take(key)
	if s == nil {
		return branch.Report{}
	}
	s.discard(ctx)
	return branch.Report{Holds: branch.Nothing}
}

func (s *session[Tx]) discard(ctx context.Context) {
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	s.Rollback(ctx)
	if s.scope.Subordinate != nil {
		s.scope.Subordinate.Discard(ctx)
	}
}

// run runs operations in the session, and returns their results.
func (w *Worker[Tx]) run(ctx context.Context, s *session[Tx], calls []protocol.Invocation) ([]json.RawMessage, error) {
	ctx = scope.With(ctx, &s.scope)
	results := make([]json.RawMessage, 0, len(calls))
	for _, call := range calls {
		operation, err := w.find(call)
		if err != nil {
			return nil, err
		}
		s.scope.Call = len(s.calls)
		if call.Result, err = w.runOne(ctx, s, operation, call); err != nil {
			return nil, err
		}
		if s.size += len(call.Result); s.size > protocol.MaxResultBytes {
			return nil, &Refusal{
				Code: protocol.ReasonRefused,
				Message: fmt.Sprintf("operation %q brings the branch's results to %d bytes, and the limit is %d",
					call.Op, s.size, protocol.MaxResultBytes),
			}
		}
		if payload.Depth(call.Result) > protocol.MaxNesting {
			return nil, &Refusal{
				Code:    protocol.ReasonRefused,
				Message: fmt.Sprintf("the result of %q nests deeper than the limit of %d levels", call.Op, protocol.MaxNesting),
			}
		}
		s.calls = append(s.calls, call)
		results = append(results, call.Result)
	}
	return results, nil
}

// runOne runs one operation, and refuses it if it is declared read-only but changed something. In a session that
// has already changed something, a further change cannot be detected, and becomes part of the branch like the
// others.
func (w *Worker[Tx]) runOne(
	ctx context.Context, s *session[Tx], operation Operation[Tx], call protocol.Invocation,
) (json.RawMessage, error) {
	held := operation.ReadOnly && !w.Traits.Stateless
	if held && len(s.calls) > 0 {
		changed, err := s.Changed(ctx)
		if err != nil {
			return nil, err
		}
		held = !changed
	}
	result, err := operation.Run(ctx, s.Tx(), call.Args)
	if err != nil || !held {
		return result, err
	}
	changed, err := s.Changed(ctx)
	if err == nil && changed {
		err = &Refusal{
			Code:    protocol.ReasonRefused,
			Message: fmt.Sprintf("operation %q is declared read-only, and may have changed something", call.Op),
		}
	}
	return result, err
}

// find returns the operation of a call. An unknown operation or argument is a retryable failure, not a refusal:
// the coordinator checked the call against the declaration, so another replica has it.
func (w *Worker[Tx]) find(call protocol.Invocation) (Operation[Tx], error) {
	operation, ok := w.Operation(call.Op)
	if !ok {
		return operation, &NoEffect{fmt.Errorf("this replica has no operation %q", call.Op)}
	}
	if operation.Ignores != nil {
		if i := slices.IndexFunc(call.Uses, operation.Ignores); i >= 0 {
			return operation, &NoEffect{fmt.Errorf("operation %q of this replica does not take the argument %.80q", call.Op, call.Uses[i])}
		}
	}
	return operation, nil
}

// each reports whether there are calls, and the operation of each passes the test.
func (w *Worker[Tx]) each(calls []protocol.Invocation, test func(Operation[Tx]) bool) bool {
	return len(calls) > 0 && !slices.ContainsFunc(calls, func(call protocol.Invocation) bool {
		operation, _ := w.Operation(call.Op)
		return !test(operation)
	})
}

// hasTries reports whether any of the calls is a try, which can be cancelled.
func (w *Worker[Tx]) hasTries(calls []protocol.Invocation) bool {
	return len(calls) > 0 && !w.each(calls, func(o Operation[Tx]) bool { return o.Cancel == nil })
}

// onlyTries reports whether the calls are one or more tries, after any leading read-only operations.
func (w *Worker[Tx]) onlyTries(calls []protocol.Invocation) bool {
	// Only a read that comes before every change is checked for being read-only.
	for len(calls) > 0 && w.each(calls[:1], func(o Operation[Tx]) bool { return o.ReadOnly && o.Cancel == nil }) {
		calls = calls[1:]
	}
	return w.each(calls, func(o Operation[Tx]) bool { return o.Cancel != nil })
}

// followUp runs the confirms, cancels or compensations of calls. The last two run
// in reverse order.
func (w *Worker[Tx]) followUp(ctx context.Context, tx Tx, in *scope.Branch, calls []protocol.Invocation, kind protocol.Kind) error {
	ctx = scope.With(ctx, in)
	for i := range calls {
		if kind != protocol.KindCommit {
			i = len(calls) - 1 - i
		}
		operation, err := w.find(calls[i])
		if err != nil {
			return err
		}
		follow := operation.Confirm
		switch kind {
		case protocol.KindRollback:
			follow = operation.Cancel
		case protocol.KindCompensate:
			follow = operation.Compensate
		}
		if follow == nil && kind != protocol.KindCommit && !operation.ReadOnly {
			return fmt.Errorf("this replica cannot undo operation %q", calls[i].Op)
		}
		if follow != nil {
			in.Call = i
			if err := follow(ctx, tx, calls[i].Args, calls[i].Result); err != nil {
				return err
			}
		}
	}
	return nil
}

func (w *Worker[Tx]) call(ctx context.Context, r *protocol.Record) branch.Report {
	if s := w.take(r.BranchKey); s != nil {
		w.keep(r.BranchKey, s)
		if r.Done+len(r.Calls) == len(s.calls) {
			return branch.Report{Reply: *s.returned}
		}
		if r.Done < len(s.calls) {
			return branch.Report{}
		}
	}
	reply := protocol.Record{Kind: protocol.KindReturn, Session: r.Session, Done: r.Done + len(r.Calls)}
	s, results, err := w.start(ctx, r)
	if s == nil && (errors.Is(err, resource.ErrBusy) || errors.Is(err, resource.ErrMarked) || errors.Is(err, resource.ErrStale)) {
		// Another replica has the call, or the branch is over.
		return branch.Report{}
	}
	if err != nil && s != nil {
		s.discard(ctx)
	}
	if err != nil {
		reply.Reason = w.reasonFor(err)
		if reply.Reason.Code == protocol.ReasonFailed && r.Session == "" {
			return failure(err)
		}
		if s == nil {
			return branch.Report{Reply: reply}
		}
		return branch.Report{Reply: reply, Holds: branch.Nothing}
	}
	w.keep(r.BranchKey, s)
	reply.Session, reply.Results = s.name, results
	s.returned = new(reply)
	return branch.Report{Reply: reply, Holds: branch.Open}
}
