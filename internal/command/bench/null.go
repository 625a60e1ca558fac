package bench

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Move is the argument of the operation, which is decoded as a real one is.
type Move struct {
	Account int `json:"account,omitempty"`
	Amount  int `json:"amount,omitempty"`
}

// HandleNothing adds the operation "nothing", which serves as a branch and as a step.
func HandleNothing(a *agent.Agent[struct{}]) {
	agent.Handle(a, "nothing", func(context.Context, struct{}, Move) (struct{}, error) { return struct{}{}, nil }).Compensate(undoNothing)
}

func undoNothing(_ context.Context, _ struct{}, _ Move, _ struct{}) error { return nil }

// Null returns a resource that stores nothing, so that only the protocol is measured. The resource reports
// that it has changes and can prepare, so that both waves run.
func Null() resource.Resource[struct{}] { return null{} }

// null is its own session.
type null struct{}

func (null) Open(context.Context, resource.Owner) (resource.Traits, error) {
	return resource.Traits{Name: "null", CanPrepare: true, Sessions: MaxClients}, nil
}

func (null) Begin(context.Context, resource.Claim) (resource.Session[struct{}], error) {
	return null{}, nil
}

func (null) Mark(_ context.Context, _ protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	return marker, nil
}

func (null) Read(context.Context, protocol.BranchKey) (resource.Marker, error) {
	return resource.Marker{}, resource.ErrNoMarker
}

func (null) Finish(context.Context, protocol.BranchKey, bool) error { return nil }
func (null) Recover(context.Context) (resource.Recovery, error)     { return resource.Recovery{}, nil }
func (null) Sweep(context.Context, resource.Watermark) error        { return nil }
func (null) Close() error                                           { return nil }
func (null) Tx() struct{}                                           { return struct{}{} }
func (null) Changed(context.Context) (bool, error)                  { return true, nil }
func (null) Prepare(context.Context, resource.Marker) error         { return nil }
func (null) Commit(context.Context, resource.Marker) error          { return nil }
func (null) Rollback(context.Context)                               {}
