// Package httpop makes calls of an HTTP service, or of a NATS service in the same terms, into an agent's
// operations. A caller's arguments can fill a segment of a path or a token of a subject, and can change
// nothing else about where a request goes.
package httpop

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
)

// Endpoint is one request that the agent can make.
type Endpoint struct {
	// URL is a subject for a NATS service. It may have placeholders.
	Method, URL string
	Header      http.Header
	Body        Body
	// Timeout bounds one request with its response.
	Timeout time.Duration
	// Statuses are consulted in order, and before the defaults.
	Statuses []Statuses
}

// Operation is a call with its follow-ups: a confirm, a cancel and a compensation. Each follow-up may be nil.
type Operation struct {
	Name string
	// Required names the arguments that callers must give.
	Required []string
	// Hidden names the arguments that no result shows.
	Hidden []string
	Call   Endpoint
	// Confirm needs Cancel.
	Compensate, Confirm, Cancel *Endpoint
}

// phase tells the service which call of an operation this is, since all have the same key.
type phase string

const (
	phaseAction     phase = "action"
	phaseCompensate phase = "compensate"
	phaseTry        phase = "try"
	phaseConfirm    phase = "confirm"
	phaseCancel     phase = "cancel"
)

func (o Operation) firstPhase() phase {
	if o.Cancel != nil {
		return phaseTry
	}
	return phaseAction
}

// Register adds the operation to the agent.
func (c *Client) Register(a *agent.Agent[external.NoTx], o Operation) {
	registered := agent.Handle(a, o.Name, func(ctx context.Context, _ external.NoTx, args json.RawMessage) (json.RawMessage, error) {
		if err := c.checkTargets(o, args); err != nil {
			return nil, agent.Refuse("%s: %v", o.Name, err)
		}
		return c.run(ctx, o.Call, o.firstPhase(), args)
	}).Require(o.Arguments()...)
	if len(o.Hidden) > 0 {
		registered.Hide(o.Hidden...)
	}
	if o.Compensate != nil {
		registered.Compensate(c.followUp(o, o.Compensate, phaseCompensate))
	}
	if o.Cancel != nil {
		registered.Reserve(c.followUp(o, o.Confirm, phaseConfirm), c.followUp(o, o.Cancel, phaseCancel))
	}
}

// checkTargets finds the arguments that suit no placeholder. For a follow-up, later would be too late.
func (c *Client) checkTargets(o Operation, args json.RawMessage) error {
	in := inputs{args: args, given: o.Arguments()}
	for _, to := range []*Endpoint{&o.Call, o.Compensate, o.Confirm, o.Cancel} {
		if to == nil {
			continue
		}
		for _, name := range slices.DeleteFunc(to.Names(), func(name string) bool { return !in.isGiven(name) }) {
			if _, err := in.target(Endpoint{URL: "{" + name + "}"}, c.escape); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *Client) run(ctx context.Context, to Endpoint, p phase, args json.RawMessage) (json.RawMessage, error) {
	token := tokenFor(ctx, to)
	got, err := c.send(ctx, to, p, inputs{args: args}, token)
	if got.verdict != Done && got.verdict != Refused && !isNoEffect(cmp.Or(err, got.failure(p))) {
		c.unanswered.add(agent.IdempotencyKey(ctx))
	}
	switch {
	case err != nil:
		return nil, err
	case got.verdict == Refused:
		return nil, agent.Refuse("%s%s", got.describe(p), got.excerpt())
	case got.verdict == Retry, got.verdict == Later && token == "":
		return nil, got.failure(p)
	case got.cutShort != nil:
		// Later steps may need the result, and a repeat gives it again.
		return nil, got.cutShort
	case got.verdict == Later:
		_, err = agent.AnswerLater(ctx)
	}
	result, unreadable := got.result()
	if in := scope.From(ctx); in != nil && unreadable != nil {
		in.Unreadable = true
	}
	return result, err
}

func isNoEffect(err error) bool {
	_, is := errors.AsType[*work.NoEffect](err)
	return is
}

// followUp ends only when the service says that it is done, as a decision cannot be refused.
func (c *Client) followUp(o Operation, to *Endpoint, p phase) agent.FollowUp[external.NoTx, json.RawMessage, json.RawMessage] {
	if to == nil {
		return nil
	}
	return func(ctx context.Context, _ external.NoTx, args, result json.RawMessage) (err error) {
		if len(result) == 0 && c.checkTargets(o, args) != nil && p != phaseConfirm {
			// The call was refused before it was sent.
			return nil
		}
		in := inputs{args: args, result: result, given: o.Arguments()}
		isMissing := func(name string) bool { return !in.isGiven(name) && descend(result, name) == nil }
		// An answer that came later has taken the place of the call's own result.
		replaced := o.Call.mayAnswerLater() && slices.ContainsFunc(to.Names(), isMissing)
		if replaced || (len(result) == 0 && in.needResult(*to)) {
			if in.result, err = c.learnResult(ctx, o, args); in.result == nil {
				return err
			}
		}
		got, err := c.send(ctx, *to, p, in, "")
		if err == nil && got.verdict != Done {
			err = got.failure(p)
		}
		return err
	}
}

// learnResult repeats a call whose answer was lost, under its key. It gives no result and no error if
// the service refuses, which leaves nothing to undo.
func (c *Client) learnResult(ctx context.Context, o Operation, args json.RawMessage) (json.RawMessage, error) {
	p := o.firstPhase()
	got, err := c.send(ctx, o.Call, p, inputs{args: args}, "")
	switch {
	case err != nil:
	case got.verdict == Refused && (got.status != http.StatusConflict || !c.unanswered.has(agent.IdempotencyKey(ctx))):
		return nil, nil
	case got.verdict != Done && got.verdict != Later:
		// A 409 may say that the first request is still running.
		err = got.failure(p)
	case got.cutShort != nil:
		err = got.cutShort
	default:
		var result json.RawMessage
		if result, err = got.result(); err == nil {
			return result, nil
		}
	}
	return nil, fmt.Errorf("repeat the %s to learn its result: %w", p, err)
}

// recent is a set that keeps at least its latest members.
type recent struct {
	mu           sync.Mutex
	newer, older map[string]bool
}

func (r *recent) add(key string) {
	const atLeast = 10_000
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.newer == nil || len(r.newer) >= atLeast {
		r.newer, r.older = map[string]bool{}, r.newer
	}
	r.newer[key] = true
}

func (r *recent) has(key string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.newer[key] || r.older[key]
}
