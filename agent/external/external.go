// Package external is the resource for operations that call something outside, such as an HTTP
// service, where the agent has no transaction to put a marker in.
//
// Such an operation may run more than once. Pass the service [agent.IdempotencyKey], which is the same on
// every run. The service must cope with three cases: a repeated call, a cancel or compensation that
// arrives before its call, and a call that arrives after its cancel or compensation.
//
// The operations can be steps of a saga. An operation that has a confirm and a cancel can also be a branch.
package external

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// NoTx is the value that operations receive in place of a transaction.
type NoTx struct{}

// New returns a resource that runs up to concurrency operations at once. Zero means 64.
func New(concurrency int) resource.Resource[NoTx] {
	if concurrency <= 0 {
		concurrency = 64
	}
	return stateless{concurrency}
}

// stateless keeps nothing, and says so in its traits. The coordinator's journal then holds what
// a marker would.
type stateless struct{ sessions int }

func (s stateless) Open(context.Context, resource.Owner) (resource.Traits, error) {
	return resource.Traits{Name: "external", Stateless: true, Sessions: s.sessions}, nil
}

func (stateless) Begin(context.Context, resource.Claim) (resource.Session[NoTx], error) {
	return session{}, nil
}

func (stateless) Finish(context.Context, protocol.BranchKey, bool) error {
	return resource.ErrNotPrepared
}

func (stateless) Mark(_ context.Context, _ protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	return marker, nil
}

func (stateless) Read(context.Context, protocol.BranchKey) (resource.Marker, error) {
	return resource.Marker{}, resource.ErrNoMarker
}

func (stateless) Recover(context.Context) (resource.Recovery, error) { return resource.Recovery{}, nil }
func (stateless) Sweep(context.Context, resource.Watermark) error    { return nil }
func (stateless) Close() error                                       { return nil }

type session struct{}

func (session) Tx() NoTx                                       { return NoTx{} }
func (session) Changed(context.Context) (bool, error)          { return true, nil }
func (session) Prepare(context.Context, resource.Marker) error { return resource.ErrAborted }
func (session) Commit(context.Context, resource.Marker) error  { return nil }
func (session) Rollback(context.Context)                       {}
