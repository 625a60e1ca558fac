package coordinator

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// ending is a request that ends in a decision, together with the last agent that this process may hold.
type ending struct {
	shard   int
	id      string
	request *protocol.Request
	last    resource.LastAgent
	// failure is the error of the block that did the work, if the block failed.
	failure error
	// keep leaves the last agent open if the request is refused, because the caller can go on.
	keep bool
	// options holds the resolved wait-for-outcome value, if that is known.
	options protocol.Options
	// mayHaveRun says that the id may already have a result from another request.
	mayHaveRun bool
}

func waitsForOutcome(wait protocol.Wait) bool {
	return wait != protocol.WaitNo && wait != protocol.WaitInheritOrNo
}

// limitWait returns a context that ends after limit, unless the caller waits for outcomes. It bounds waits for a
// response that the caller can do without. The client needs its own limit because no coordinator can end the wait
// when the caller's own link has failed.
func limitWait(ctx context.Context, wait protocol.Wait, limit time.Duration) (context.Context, context.CancelFunc) {
	if waitsForOutcome(wait) {
		return ctx, func() {}
	}
	return context.WithTimeoutCause(ctx, limit, errNoAnswer)
}

var errNoAnswer = errors.New("no coordinator answered in time, and wait_for_outcome is no")

// resyncWaitLimit returns a little more than the two link timeouts for which a coordinator waits for resync.
func resyncWaitLimit(response *protocol.Response) time.Duration {
	return cmp.Or(time.Duration(response.LeaseMillis)*time.Millisecond*5/4, cleanupTimeout)
}

// cleanupTimeout bounds what is done for a caller whose context has ended.
const cleanupTimeout = 5 * time.Second

func cleanupContext(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
}

func discard(ctx context.Context, last resource.LastAgent) {
	if last != nil {
		ctx, cancel := cleanupContext(ctx)
		defer cancel()
		last.Rollback(ctx)
	}
}

// isRefusal reports whether the error says that the request changed nothing, and that the
// conversation is as it was.
func isRefusal(err error) bool {
	return errors.Is(err, protocol.ErrInvalid) || errors.Is(err, protocol.ErrWrongState)
}

// conclude sends the request and waits for the outcome. If the coordinator hands the decision to this process,
// conclude has the local last agent decide, and reports the decision.
func (c *Client) conclude(ctx context.Context, e ending) (protocol.Result, error) {
	e.request.Ref = c.caller.Ref()
	voting := ctx
	if e.last != nil {
		e.request.Resolver = e.last.Resolver()
		var cancel context.CancelFunc
		limit := cmp.Or(time.Duration(e.options.Timeout), protocol.DefaultTimeout) + cleanupTimeout
		voting, cancel = limitWait(ctx, e.options.WaitForOutcome, limit)
		defer cancel()
	}
	response, err := c.caller.Call(voting, e.shard, e.request)
	if err != nil || response.Handoff == nil || e.last == nil {
		if !e.keep || !isRefusal(err) {
			discard(ctx, e.last)
		}
		if errors.Is(err, errNoAnswer) && !e.mayHaveRun {
			// Only this process could have decided to commit, and it has not.
			result := protocol.Result{
				ID: e.id, Outcome: protocol.RolledBack,
				Reason: &protocol.Reason{Code: protocol.ReasonInterrupted, Message: errNoAnswer.Error()},
			}
			return result, result.Err()
		}
		return outcomeOf(e.id, response, err)
	}
	owner := resource.Owner{Namespace: string(c.namespace), Agent: e.request.Resolver}
	handoff := resource.Handoff{Owner: owner, Key: *response.Handoff, Database: response.Database, Failure: e.failure}
	outcome, cause := e.last.Decide(ctx, handoff)
	report := &protocol.Request{Verb: protocol.VerbReport, Ref: e.request.Ref, ID: e.id, Outcome: outcome}
	report.Attempt, report.Journal = response.Handoff.Attempt, response.Handoff.Journal
	if cause != nil {
		report.Message = cause.Error()
	}
	if outcome != protocol.Unknown && response.Result != nil {
		var cancel context.CancelFunc
		ctx, cancel = limitWait(ctx, response.Result.WaitForOutcome, resyncWaitLimit(response))
		defer cancel()
	}
	result, err := c.report(ctx, e.shard, report)
	if failed, ok := errors.AsType[*protocol.Error](err); ok && failed.Cause == nil {
		failed.Cause = cause
	}
	return result, err
}

func (c *Client) report(ctx context.Context, shard int, report *protocol.Request) (protocol.Result, error) {
	response, err := c.caller.Call(ctx, shard, report)
	if err == nil {
		return outcomeOf(report.ID, response, nil)
	}
	// The decision was taken here, so it is known whatever became of the report. The
	// coordinator will learn it from the resolver.
	result := protocol.Result{ID: report.ID, Attempt: report.Attempt, Outcome: protocol.Unknown}
	if report.Outcome == protocol.Committed || report.Outcome == protocol.RolledBack {
		result.Outcome, result.ResyncInProgress = report.Outcome, true
	}
	return result, result.Err()
}
