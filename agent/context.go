package agent

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
)

// TransactionID returns the id of the transaction that an operation runs in, or the empty
// string outside an operation.
func TransactionID(ctx context.Context) string {
	if in := scope.From(ctx); in != nil {
		return in.ID
	}
	return ""
}

// IdempotencyKey returns a key for a service outside the resource. It is the same each
// time that this operation of this attempt runs, on any replica, and in its confirm,
// cancel and compensation. It is empty outside an operation.
func IdempotencyKey(ctx context.Context) string {
	in := scope.From(ctx)
	if in == nil {
		return ""
	}
	return fmt.Sprintf("%s.%s.%d", in.Key.Attempt, in.Key.Branch, in.Call)
}

// AnswerLater makes a saga's step wait, after its operation has returned and committed, until someone passes the
// token to Complete or Refuse of a coordinator.Client, or the step times out. The token is the same each time that
// the operation runs. Outside a step, AnswerLater returns a refusal.
func AnswerLater(ctx context.Context) (token string, err error) {
	in := scope.From(ctx)
	if in == nil || in.Token == "" {
		return "", Refuse("only a step of a saga can answer later")
	}
	in.Later = true
	return in.Token, nil
}
