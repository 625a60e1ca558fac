package coordinator

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Commit ends the conversation. As with [Client.Submit], the error is nil only if the work
// was done. If the coordinator has no record of the conversation, the outcome is rolled back or
// unknown, never committed.
func (v *Conversation) Commit(ctx context.Context) (protocol.Result, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.ended && v.result.Outcome == protocol.RolledBack {
		return v.result, v.result.Err()
	}
	if err := v.mayEnd(); err != nil {
		return protocol.Result{ID: v.id}, err
	}
	return v.commit(ctx, protocol.Explicit, nil)
}

func (v *Conversation) mayEnd() error {
	switch {
	case v.role != initiator:
		return protocol.Errorf(protocol.CodeWrongState, v.id, "only its superior ends it; to say no, use RequireRollback")
	case v.ended:
		return v.endedError()
	}
	return nil
}

func (v *Conversation) commit(ctx context.Context, how protocol.Ending, failure error) (protocol.Result, error) {
	request := v.request(protocol.VerbCommit)
	request.Transaction, request.Ending = &v.rest, how
	request.Peers = slices.Clone(v.agents)
	for _, call := range v.rest.Branches {
		request.Peers = append(request.Peers, call.Agent)
	}
	request.Peers = slices.Compact(slices.Sorted(slices.Values(request.Peers)))
	if v.job != nil {
		leave, open := v.job.attached.enter()
		if !open {
			v.finish(ctx, v.endedWithJob())
			return v.result, v.result.Err()
		}
		defer leave()
		run, settle := v.job.place()
		defer settle()
		request.Job = run
		if err := v.job.prepareAttached(ctx, v.id); err != nil {
			result, rollbackErr := v.rollback(ctx, how, err.Error())
			return result, errors.Join(result.Err(), rollbackErr, err)
		}
	}
	result, err := v.client.conclude(ctx, ending{
		shard: v.shard, id: v.id, request: request, last: v.last, failure: failure, keep: true, options: v.options,
	})
	if !isRefusal(err) {
		v.last = nil
		v.finish(ctx, result)
	}
	return result, err
}

// Rollback ends the conversation and undoes its work. It returns a nil error if the outcome is a rollback, even if
// the conversation had been rolled back before. After a commit it returns [protocol.ErrWrongState], so it is safe
// to defer.
func (v *Conversation) Rollback(ctx context.Context) (protocol.Result, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.ended && v.result.Outcome == protocol.RolledBack {
		return v.result, nil
	}
	if err := v.mayEnd(); err != nil {
		return protocol.Result{ID: v.id}, err
	}
	return v.rollback(ctx, protocol.Explicit, "")
}

func (v *Conversation) rollback(ctx context.Context, how protocol.Ending, why string) (protocol.Result, error) {
	request := v.request(protocol.VerbRollback)
	request.Ending, request.Message = how, why
	waiting, cancel := limitWait(ctx, v.options.WaitForOutcome, v.waitLimit)
	defer cancel()
	response, err := v.client.caller.Call(waiting, v.shard, request)
	result, err := resultOf(v.id, response, err)
	switch {
	case isRefusal(err):
		// The coordinator has a commit in progress, whatever this process was told about that commit.
		result.Outcome = protocol.Unknown
	case err != nil:
		// Nobody can commit the conversation any more, and its lease will run out.
		result = v.interrupted(why)
		result.Ending = how
	}
	v.finish(ctx, result)
	if result.Outcome == protocol.RolledBack {
		return result, nil
	}
	return result, result.Err()
}

func (v *Conversation) interrupted(why string) protocol.Result {
	return protocol.Result{
		ID: v.id, Attempt: v.attempt, Outcome: protocol.RolledBack, Ending: protocol.Implicit,
		Reason: &protocol.Reason{Code: protocol.ReasonInterrupted, Message: why},
	}
}

// endedWithJob is the result of a conversation that was open when its job ended.
func (v *Conversation) endedWithJob() protocol.Result {
	result := v.interrupted("the job ended")
	result.Reason.Code = protocol.ReasonJobEnded
	if v.mustRollBack {
		result.Ending = protocol.Explicit
	}
	return result
}

func (v *Conversation) abandon(ctx context.Context, cause error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.abandonLocked(ctx, cause)
}

// abandonLocked rolls the conversation back. It does not wait for the agents, and waits only briefly for the
// coordinator. The id may run again. The caller holds v.mu.
func (v *Conversation) abandonLocked(ctx context.Context, cause error) {
	if v.ended {
		return
	}
	ctx, cancel := cleanupContext(ctx)
	defer cancel()
	request := v.request(protocol.VerbRollback)
	request.Ending, request.Message, request.Detach = protocol.Implicit, cause.Error(), true
	if v.client.conn.IsConnected() {
		_, _ = v.client.caller.Call(ctx, v.shard, request)
	}
	v.finish(ctx, v.interrupted(cause.Error()))
}

// finish releases what this process holds for the conversation: its last agent, keep-alives, span and place in its
// job.
func (v *Conversation) finish(ctx context.Context, result protocol.Result) {
	discard(ctx, v.last)
	v.last = nil
	v.end(result)
	if v.job != nil {
		v.job.untrack(v)
		v.job.settleAttached(ctx, result, v.began)
	}
}

func (v *Conversation) end(result protocol.Result) {
	v.ended, v.result = true, result
	v.stopKeepAlive()
	if v.span != nil {
		telemetry.EndTransaction(v.span, result.Outcome)
	}
}

// Block is the work of [Client.Do].
type Block func(ctx context.Context, conversation *Conversation) error

// Do runs a block in a conversation, with the default options, and ends the conversation when the block ends. If
// the block returns nil, Do commits. If the block returns an error or panics, or something passed to
// [Conversation.Own] fails to close, Do rolls back. Its error then matches both [protocol.ErrRolledBack] and the
// block's error, and a panic continues. If the block has set a last agent, that agent decides in both cases, once
// all other branches have voted yes.
//
// If the id has a result, the block does not run, and that result is returned.
func (c *Client) Do(ctx context.Context, id string, block Block) (protocol.Result, error) {
	v, err := c.begin(ctx, &protocol.Request{Transaction: &protocol.Transaction{ID: id}}, nil)
	if err != nil {
		return protocol.Result{ID: id}, err
	}
	return v.do(ctx, block)
}

// Own registers a closer that [Client.Do] closes when its block ends, before the commit.
func (v *Conversation) Own(closer io.Closer) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.closers = append(v.closers, closer)
}

func (v *Conversation) do(ctx context.Context, block Block) (result protocol.Result, err error) {
	if v.hasResult() {
		return v.result, v.result.Err()
	}
	failure := errors.New("the block panicked")
	defer func() { result, err = v.endBlock(ctx, errors.Join(failure, v.closeOwned())) }()
	failure = block(ctx, v)
	return result, err
}

func (v *Conversation) hasResult() bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.ended
}

func (v *Conversation) closeOwned() error {
	v.mu.Lock()
	closers := v.closers
	v.mu.Unlock()
	var failed error
	for _, closer := range slices.Backward(closers) {
		if err := closer.Close(); err != nil {
			failed = errors.Join(failed, fmt.Errorf("close a resource of the block: %w", err))
		}
	}
	return failed
}

func (v *Conversation) endBlock(ctx context.Context, failure error) (protocol.Result, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	var err error
	if !v.ended && ctx.Err() == nil && (failure == nil || v.last != nil) {
		if _, err = v.commit(ctx, protocol.Implicit, failure); isRefusal(err) {
			failure = errors.Join(failure, err)
		}
	}
	if ctx.Err() != nil {
		v.abandonLocked(ctx, context.Cause(ctx))
	}
	if !v.ended {
		_, _ = v.rollback(ctx, protocol.Implicit, failure.Error())
	}
	result := v.result
	if result.Err() == nil {
		return result, nil
	}
	if v.job != nil && result.Outcome == protocol.RolledBack && result.Ending == protocol.Implicit {
		failure = errors.Join(failure, v.job.notify(ctx))
	}
	if err == nil || isRefusal(err) {
		err = result.Err()
	}
	if failure != nil {
		err = &blockError{outcome: err, failure: failure}
	}
	return result, err
}

// blockError matches both the outcome and what made the block fail.
type blockError struct{ outcome, failure error }

func (e *blockError) Unwrap() []error { return []error{e.outcome, e.failure} }

func (e *blockError) Error() string {
	outcome, failure := e.outcome.Error(), e.failure.Error()
	if strings.Contains(outcome, failure) {
		return outcome
	}
	return outcome + "; " + failure
}
