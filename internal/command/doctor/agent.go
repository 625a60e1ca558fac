package doctor

import (
	"context"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// AgentLink checks that an agent can use NATS. It announces nothing, so it registers no agent.
func (r *Report) AgentLink(ctx context.Context, target Target, agent string) error {
	return r.examine(target, func(e *exam) {
		if e.checkAgentRights(ctx, agent) {
			e.checkAgentStream(ctx, agent)
		}
	})
}

func (e *exam) checkAgentRights(ctx context.Context, agent string) bool {
	granted, known := e.readRights(ctx)
	n, stream := e.Namespace, e.Namespace.AgentStream(agent)
	needed := []string{n.Announce(agent), n.FromAgent(agent, 0), n.Unreadable(agent)}
	for _, consumer := range []string{subjects.AgentConsumer(""), subjects.AgentConsumer("ID")} {
		at := stream + "." + consumer
		needed = append(needed, e.api("CONSUMER.INFO."+at), e.api("CONSUMER.MSG.NEXT."+at), "$JS.ACK."+at+".1.1.1.1.0")
	}
	missing := append(granted.Publish.lacks(needed...), granted.Subscribe.lacks(n.RollCall())...)
	switch {
	case len(missing) > 0:
		e.Fail("permissions", "this login lacks "+strings.Join(missing, ", "),
			"log in as agent "+agent+", with an agent's role from "+shippedSet)
	case known:
		e.Okf("permissions", "this login has all that agent %s needs", agent)
	}
	return len(missing) == 0
}

func (e *exam) checkAgentStream(ctx context.Context, agent string) {
	ctx, cancel := e.withTimeout(ctx)
	defer cancel()
	switch provisioned, err := e.link.IsProvisioned(ctx, agent); {
	case err != nil:
		e.FailWith(process.ExitUnknown, "stream", "JetStream does not answer about the agent's consumer: "+err.Error(),
			"enable JetStream, and let the agent's account import its subjects as "+shippedSet+" does; "+jetstream.DomainAdvice())
	case provisioned:
		e.Okf("stream", "a coordinator has made %s", e.Namespace.AgentStream(agent))
	default:
		e.Okf("stream", "a coordinator makes %s at the agent's first start", e.Namespace.AgentStream(agent))
	}
}
