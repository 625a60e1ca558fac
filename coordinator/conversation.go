package coordinator

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/coord/telemetry"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Conversation is a transaction that is built call by call, so that one operation can use the result of another.
// Each agent keeps its local transaction, and its locks, until the end. If the initiator, or a replica that holds
// such a local transaction, dies first, everything is rolled back.
//
// Calls from several goroutines run one at a time. A call in the wrong state returns [protocol.ErrWrongState] and
// changes nothing.
type Conversation struct {
	client  *Client
	job     *Job
	shard   int
	id      string
	attempt string
	journal string
	role    role
	span    trace.Span
	// stopKeepAlive ends the goroutine that sends keep-alives.
	stopKeepAlive context.CancelFunc
	// worked says that the conversation has uncommitted work. A read counts as work.
	worked atomic.Bool
	// began is the conversation's start, in Unix milliseconds by the coordinator's clock.
	began int64
	// waitLimit bounds a rollback that does not wait for its outcome.
	waitLimit time.Duration

	mu       sync.Mutex
	sequence int
	// options holds the wait-for-outcome value that the coordinator last resolved, and agents lists the agents
	// that were called.
	options protocol.Options
	agents  []string
	// mustRollBack says that the conversation is in rollback_required.
	mustRollBack bool
	rest         protocol.Transaction
	last         resource.LastAgent
	closers      []io.Closer
	ended        bool
	result       protocol.Result
}

// role says who ends a conversation.
type role int

const (
	initiator role = iota
	subordinate
	managed
)

// Begin starts a conversation, which must end with Commit or Rollback. If the context ends first, the conversation
// is rolled back. If id is empty, an id is generated. For an id that already has a result, Begin returns
// [protocol.ErrIDReused]: look the id up, or use [Client.Do].
func (c *Client) Begin(ctx context.Context, id string, options protocol.Options) (*Conversation, error) {
	return rejectEnded(c.begin(ctx, &protocol.Request{Transaction: &protocol.Transaction{ID: id, Options: options}}, nil))
}

func rejectEnded(v *Conversation, err error) (*Conversation, error) {
	if err == nil && v.ended {
		return nil, protocol.Errorf(protocol.CodeIDReused, v.id, "the id has already run, and is %s", v.result.Outcome)
	}
	return v, err
}

// begin opens a conversation. If the id already has a result, the returned conversation has already ended.
func (c *Client) begin(ctx context.Context, request *protocol.Request, job *Job) (*Conversation, error) {
	tx := request.Transaction
	if tx.ID == "" {
		tx.ID = newID()
	}
	if err := tx.ValidateRest(); err != nil {
		return nil, err
	}
	shard, err := c.shardOf(ctx, tx.ID)
	if err != nil {
		return nil, err
	}
	v := &Conversation{client: c, job: job, shard: shard, id: tx.ID, began: c.caller.NowMillis(), span: c.startSpan(ctx, request)}
	if request.Managed {
		v.role = managed
	}
	if err := v.open(ctx, ctx, request); err != nil {
		telemetry.EndTransaction(v.span, "")
		return nil, err
	}
	return v, nil
}

// open sends the begin request, and sends keep-alives until the conversation or the context life ends.
func (v *Conversation) open(ctx, life context.Context, request *protocol.Request) error {
	request.Verb, request.Ref = protocol.VerbBegin, v.client.caller.Ref()
	response, err := v.client.caller.Call(ctx, v.shard, request)
	result, err := resultOf(v.id, response, err)
	if err != nil {
		return err
	}
	alive, stopKeepAlive := context.WithCancel(context.WithoutCancel(life))
	v.attempt, v.journal, v.stopKeepAlive = result.Attempt, response.Journal, stopKeepAlive
	v.options, v.waitLimit = request.Transaction.Options, resyncWaitLimit(response)
	if result.Outcome != protocol.Pending {
		v.end(result)
		return nil
	}
	if v.job != nil {
		v.job.track(v)
	}
	go v.keepAlive(life, alive, time.Duration(max(response.LeaseMillis, 100))*time.Millisecond/4)
	return nil
}

func (v *Conversation) keepAlive(life, alive context.Context, every time.Duration) {
	ticker := time.NewTicker(every)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			ctx, cancel := context.WithTimeout(alive, every)
			// Whatever goes wrong here, the next call learns of it.
			_, _ = v.client.caller.Call(ctx, v.shard, v.request(protocol.VerbKeepAlive))
			cancel()
		case <-life.Done():
			v.abandon(life, context.Cause(life))
			return
		case <-alive.Done():
			return
		case <-v.client.caller.Closed():
			return
		}
	}
}

func (v *Conversation) request(verb protocol.Verb) *protocol.Request {
	return &protocol.Request{Verb: verb, Ref: v.client.caller.Ref(), ID: v.id, Attempt: v.attempt, Journal: v.journal}
}

// ID returns the transaction's id.
func (v *Conversation) ID() string { return v.id }

// whileOpen runs a change to a conversation that has not ended.
func (v *Conversation) whileOpen(change func() error) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.ended {
		return v.endedError()
	}
	return change()
}

func (v *Conversation) endedError() error {
	return &protocol.Error{
		Code: protocol.CodeWrongState, ID: v.id,
		Message: "the conversation has ended as " + string(v.result.Outcome), Reason: v.result.Reason,
	}
}

// Call runs an operation, and decodes what it returns.
//
// If the operation refuses or fails, the agent has lost the conversation's earlier work too. The error then
// matches [protocol.ErrRolledBack] and carries the reason, and only Rollback is accepted. After
// [protocol.ReasonConflict], the same id may run again.
func Call[Out any](ctx context.Context, v *Conversation, call protocol.Branch) (Out, error) {
	var out Out
	value, err := v.Call(ctx, call)
	if err != nil {
		return out, err
	}
	if err := json.Unmarshal(value, &out); err != nil {
		return out, fmt.Errorf("transaction %q: decode the result of %q: %w", v.id, call.Op, err)
	}
	return out, nil
}

// Invoke is [Call] for an operation that was declared with [protocol.Op].
func Invoke[In, Out any](ctx context.Context, v *Conversation, op protocol.Signature[In, Out], in In) (Out, error) {
	return Call[Out](ctx, v, op.Call(in))
}

// Call is like the function [Call], but returns the result as raw JSON.
func (v *Conversation) Call(ctx context.Context, call protocol.Branch) (value json.RawMessage, err error) {
	if err := call.Validate(); err != nil {
		return nil, err
	}
	err = v.whileOpen(func() error {
		v.sequence++
		request := v.request(protocol.VerbCall)
		request.Call, request.Sequence = &call, v.sequence
		was := v.worked.Swap(true)
		response, err := v.client.caller.Call(ctx, v.shard, request)
		result, err := resultOf(v.id, response, err)
		if err == nil {
			v.options.WaitForOutcome = cmp.Or(result.WaitForOutcome, v.options.WaitForOutcome)
			v.mustRollBack = result.State == protocol.StateRollbackRequired
			v.agents = append(v.agents, call.Agent)
		}
		switch {
		case isRefusal(err), errors.Is(err, protocol.ErrBusy):
			v.worked.Store(was)
			return err
		case err != nil:
			// The operation may still run. Roll back, so that a caller who ignores the error cannot commit the
			// operation.
			v.abandonLocked(ctx, err)
			return err
		case result.State == protocol.StateActive:
			value = response.Value
			return nil
		case result.Outcome != protocol.Pending:
			v.finish(ctx, result)
			return result.Err()
		}
		return &protocol.Error{
			Code: protocol.CodeRolledBack, ID: v.id,
			Message: "a call failed, so it must be rolled back", Reason: result.Reason,
		}
	})
	return value, err
}

// AtCommit adds operations whose results are not needed before the commit. They travel with
// the prepare wave, which saves a round trip each.
func (v *Conversation) AtCommit(calls ...protocol.Branch) error {
	return v.amend(func(rest *protocol.Transaction) { rest.Branches = append(rest.Branches, calls...) })
}

// Publish adds messages that are published if and only if the conversation commits.
func (v *Conversation) Publish(messages ...protocol.Message) error {
	return v.amend(func(rest *protocol.Transaction) { rest.Publish = append(rest.Publish, messages...) })
}

// SetCommitID sets the commit identification, which is stored with the decision.
func (v *Conversation) SetCommitID(identification string) error {
	return v.amend(func(rest *protocol.Transaction) { rest.CommitID = identification })
}

func (v *Conversation) amend(change func(*protocol.Transaction)) error {
	return v.whileOpen(func() error {
		rest := v.rest
		change(&rest)
		if err := rest.ValidateRest(); err != nil {
			return err
		}
		v.rest = rest
		if rest.HasWork() {
			v.worked.Store(true)
		}
		return nil
	})
}

// SetLastAgent hands the decision to a transaction in this process. That transaction commits if and only if the
// conversation does, and ends when the conversation ends.
func (v *Conversation) SetLastAgent(last resource.LastAgent) error {
	return v.whileOpen(func() error {
		if v.role != initiator || v.last != nil {
			return protocol.Errorf(protocol.CodeWrongState, v.id, "only an initiator holds a last agent, and only one")
		}
		v.last = last
		v.worked.Store(true)
		return nil
	})
}

// RequireRollback makes sure that the conversation does not commit. Whoever began the conversation must still end
// it.
func (v *Conversation) RequireRollback(ctx context.Context, why string) error {
	return v.whileOpen(func() error {
		request := v.request(protocol.VerbRequireRollback)
		request.Message = why
		_, err := v.client.caller.Call(ctx, v.shard, request)
		v.mustRollBack = v.mustRollBack || err == nil
		if err != nil && !isRefusal(err) {
			v.abandonLocked(ctx, errors.New(why))
		}
		return err
	})
}
