package coordinator

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/internal/wire/feature"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Check is a dry run of [Client.Submit]: the coordinator checks the transaction against the
// registered agents, and runs and stores nothing. The error is [protocol.ErrInvalid] or
// [protocol.ErrIDReused] if Submit would refuse it, and [protocol.ErrUnavailable] if no
// coordinator could tell. No agent is asked, so a transaction that passes may still roll back.
func (c *Client) Check(ctx context.Context, tx protocol.Transaction) error {
	if err := tx.Validate(); err != nil {
		return err
	}
	named := tx.ID != ""
	if !named {
		tx.ID = newID()
	}
	_, err := c.caller.CallFor(ctx, tx.ID, &protocol.Request{Verb: protocol.VerbCheck, Transaction: &tx})
	failure, typed := errors.AsType[*protocol.Error](err)
	switch {
	case !typed:
		return err
	case failure.Code == protocol.CodeUnknown && failure.Cause != nil:
		failure.Code, failure.Message = protocol.CodeUnavailable, "no coordinator answered the check, and nothing ran; stopped waiting"
	case feature.IsLacking(failure):
		// That is no verdict on the transaction.
		failure.Code = protocol.CodeUnavailable
		failure.Message = "the coordinator is of a release that has no dry run, and nothing ran: upgrade it"
	}
	if !named {
		// A generated id would name nothing that the caller can find.
		failure.ID = ""
	}
	return failure
}
