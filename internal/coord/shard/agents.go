package shard

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/coord/registry"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// agentLink is the state of the owner's connection to one agent.
type agentLink struct {
	// shared is the subject that any replica reads.
	shared   string
	replicas []string
	// readErr says why the agent's records cannot be read. It is nil while they can.
	readErr error
	// backlog is the number of frames that waited for a reader at the latest count.
	backlog uint64
}

// AgentChanged implements registry.Watcher.
func (o *owner) AgentChanged(agent registry.Agent) {
	o.step(func(now time.Time) {
		a := o.agents[agent.Name]
		if a == nil {
			a = &agentLink{shared: o.Link.Namespace().ToAgent(agent.Name, ""), readErr: errors.New("starting")}
			o.agents[agent.Name] = a
			if o.leading {
				o.readAgent(agent.Name)
			}
		}
		a.replicas = agent.Replicas
		o.engine.SetAgent(now, agent.Declaration, agent.Replicas)
		o.engine.SetVersions(agent.Name, agent.Versions)
	})
}

// AgentHeard implements registry.Watcher.
func (o *owner) AgentHeard(name string, seen []protocol.Sighting) {
	o.step(func(now time.Time) {
		if o.leading {
			o.engine.Witness(now, "agent "+name, seen)
			o.engine.Heard(now, name)
		}
	})
}

func (o *owner) readAgent(name string) {
	reader := jetstream.Reader{
		Agent: name, Consumer: subjects.ShardConsumer(o.number),
		Ensure: func(ctx context.Context) error { return o.Link.EnsureShardConsumer(ctx, name, o.number, o.Storage) },
		Status: func(err error) { o.step(func(time.Time) { o.agents[name].readErr = err }) },
		Handle: func(records []protocol.Record) {
			if o.fault != nil && slices.ContainsFunc(records, o.crashesOn) {
				o.end(fault.ErrCrashed)
			}
			o.step(func(now time.Time) {
				for i := range records {
					if turn := records[i].Turn; turn != nil && !o.publisher.knows(turn.Publish) {
						o.checkTurn(name, records[i])
					} else {
						o.engine.Receive(now, name, &records[i])
					}
				}
			})
		},
		Unreadable: func(err error) {
			o.publishNotice(protocol.Notice{Kind: protocol.NoticeUnreadable, Time: time.Now(), Agent: name, Message: err.Error()})
		},
	}
	o.work.Go(func() { o.Link.Read(o.term, reader) })
}

func (o *owner) crashesOn(r protocol.Record) bool {
	return (r.Kind == protocol.KindVote && o.fault(fault.VoteReceived)) || (r.Kind == protocol.KindAck && o.fault(fault.AckReceived))
}

// send sends a record to the replica that holds the record's branch if that replica is alive, and otherwise to the
// shared subject. If an agent has only one replica, the shared subject reaches that replica too, which saves a frame.
func (o *owner) send(s *kernel.Send) {
	o.spans.Address(s)
	for _, call := range s.Record.Calls {
		o.monitor.spend(len(call.Args))
	}
	switch a := o.agents[s.Agent]; {
	case s.Agent == protocol.Publisher:
		o.publish(new(s.Record))
	case a == nil:
	case (s.Tied || len(a.replicas) > 1) && slices.Contains(a.replicas, s.Replica):
		o.writer.Send(o.Link.Namespace().ToAgent(s.Agent, s.Replica), &s.Record)
	default:
		o.writer.Send(a.shared, &s.Record)
	}
}
