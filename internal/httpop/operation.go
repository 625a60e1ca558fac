// Package httpop makes calls of an HTTP service into an agent's operations. The URLs are fixed when
// the operation is registered: nothing that a caller sends can change where a request goes.
package httpop

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
)

// Endpoint is one request that the agent can make.
type Endpoint struct {
	Method, URL string
	Header      http.Header
	// Timeout bounds one request with its response.
	Timeout time.Duration
	// Statuses are consulted in order, and before the defaults.
	Statuses []Statuses
}

// Operation is a call, with those that follow it up. Each of those may be nil.
type Operation struct {
	Name string
	// Required names the arguments that callers must give.
	Required []string
	Call     Endpoint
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

// Register adds the operation to the agent.
func (c *Client) Register(a *agent.Agent[external.NoTx], o Operation) {
	first := phaseAction
	if o.Cancel != nil {
		first = phaseTry
	}
	registered := agent.Handle(a, o.Name, func(ctx context.Context, _ external.NoTx, args json.RawMessage) (json.RawMessage, error) {
		return c.run(ctx, o.Call, first, args)
	}).Require(o.Required...)
	if o.Compensate != nil {
		registered.Compensate(c.followUp(o.Compensate, phaseCompensate))
	}
	if o.Cancel != nil {
		registered.Reserve(c.followUp(o.Confirm, phaseConfirm), c.followUp(o.Cancel, phaseCancel))
	}
}

func (c *Client) run(ctx context.Context, to Endpoint, p phase, args json.RawMessage) (json.RawMessage, error) {
	token := tokenFor(ctx, to)
	got, err := c.send(ctx, to, p, args, token)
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
	return got.result(), err
}

// followUp ends only when the service says that it is done, as a decision cannot be refused.
func (c *Client) followUp(to *Endpoint, p phase) agent.FollowUp[external.NoTx, json.RawMessage, json.RawMessage] {
	if to == nil {
		return nil
	}
	return func(ctx context.Context, _ external.NoTx, args, _ json.RawMessage) error {
		got, err := c.send(ctx, *to, p, args, "")
		if err == nil && got.verdict != Done {
			err = got.failure(p)
		}
		return err
	}
}
