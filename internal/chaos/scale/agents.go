package scale

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var branches = []protocol.Branch{{Agent: "agent-1", Op: "nothing"}, {Agent: "agent-2", Op: "nothing"}}

func (s *site) startAgents(ctx context.Context) error {
	ctx, s.stopAgents = context.WithCancel(ctx)
	for _, branch := range branches {
		conn, err := s.connect(branch.Agent)
		if err != nil {
			return err
		}
		a := agent.New(conn, branch.Agent, null{}, agent.Config{Logger: quiet})
		agent.Handle(a, branch.Op, func(context.Context, struct{}, struct{}) (struct{}, error) { return struct{}{}, nil })
		// An agent that cannot run says why when it is asked whether it is ready.
		s.agents.Go(func() { _ = a.Run(ctx) })
		if err := proctest.Until(ctx, a.Ready); err != nil {
			return err
		}
	}
	return nil
}

// null is a resource that keeps nothing, and goes through both waves. It is its own session.
type null struct{}

func (null) Open(context.Context, resource.Owner) (resource.Traits, error) {
	return resource.Traits{Name: "null", CanPrepare: true, Sessions: callers}, nil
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
