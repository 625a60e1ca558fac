package scale

import (
	"context"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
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
		a := agent.New(conn, branch.Agent, bench.Null(), agent.Config{Logger: quiet})
		bench.HandleNothing(a)
		// An agent that cannot run says why when it is asked whether it is ready.
		s.agents.Go(func() { _ = a.Run(ctx) })
		if err := proctest.Until(ctx, a.Ready); err != nil {
			return err
		}
	}
	return nil
}
