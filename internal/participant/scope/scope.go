// Package scope carries a running operation's branch in its context, from the agent
// runtime to a coordinator client that calls further agents. Neither imports the other.
package scope

import (
	"context"
	"encoding/json"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Branch is the branch or step that an operation runs in. It lives as long as the
// local transaction.
type Branch struct {
	Namespace string
	Agent     string
	ID        string
	Key       protocol.BranchKey
	// Call is the index of the running operation in its branch.
	Call int
	// Joinable says that the operation may call further agents.
	Joinable bool
	// Subordinate is set by the first such call.
	Subordinate Subordinate
	// Token completes a step later. Later says that the operation took it.
	Token string
	Later bool
	// Memos holds what the branch's operations keep for their follow-ups besides their results, by the index of
	// the call. Memos are stored with the marker, and sent nowhere else.
	Memos map[int]json.RawMessage
	// Unreadable says that an operation has done its work, and cannot tell its result.
	Unreadable bool
}

// Remember keeps a memo for the running operation.
func (b *Branch) Remember(memo json.RawMessage) {
	if b.Memos == nil {
		b.Memos = map[int]json.RawMessage{}
	}
	b.Memos[b.Call] = memo
}

// Subordinate is the part of a transaction that an operation started.
type Subordinate interface {
	// Prepare asks for the subordinate's vote. The result's state is then prepared or read-only, or the error says
	// why not.
	Prepare(ctx context.Context) (protocol.Result, error)
	// Discard rolls the subordinate back, unless it is prepared. In that case its superior decides.
	Discard(ctx context.Context)
}

type key struct{}

// With returns a context that carries the branch.
func With(ctx context.Context, branch *Branch) context.Context {
	return context.WithValue(ctx, key{}, branch)
}

// From returns the context's branch, or nil outside an operation.
func From(ctx context.Context) *Branch {
	branch, _ := ctx.Value(key{}).(*Branch)
	return branch
}
