package agent

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/scope"
)

// TransactionID gives the id of the transaction that an operation runs in, or the empty
// string outside an operation.
func TransactionID(ctx context.Context) string {
	if in := scope.From(ctx); in != nil {
		return in.ID
	}
	return ""
}

// IdempotencyKey gives a key for a service outside the resource. It is the same each
// time that this operation of this attempt runs, on any replica, and in its confirm,
// cancel and compensation. It is empty outside an operation.
func IdempotencyKey(ctx context.Context) string {
	in := scope.From(ctx)
	if in == nil {
		return ""
	}
	return fmt.Sprintf("%s.%s.%d", in.Key.Attempt, in.Key.Branch, in.Call)
}
