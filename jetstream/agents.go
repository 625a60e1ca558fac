package jetstream

import (
	"context"
	"errors"
	"fmt"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// Each agent has a stream of its own, for both directions. The streams sync to disk in parallel, and one agent's
// backlog does not affect another agent.

const (
	ackWait = 2 * time.Second
	// frameAge bounds the backlog of an agent that stays away. The coordinator repeats
	// what is still needed when the agent is back.
	frameAge = time.Hour
	// replicaIdle is how long a replica's consumer outlives the replica.
	replicaIdle = 2 * time.Minute
)

func (l *Link) ensureAgentStream(ctx context.Context, agent string, storage Storage) (natsjs.Stream, error) {
	return l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.namespace.AgentStream(agent), Subjects: []string{l.namespace.AgentSubjects(agent)},
		Description: "Syncpoint: frames to and from one agent", MaxAge: frameAge,
	}, storage)
}

// EnsureAgent makes an agent's stream, its shared consumer and that of one replica.
func (l *Link) EnsureAgent(ctx context.Context, agent, replica string, storage Storage) error {
	stream, err := l.ensureAgentStream(ctx, agent, storage)
	if err != nil {
		return err
	}
	if err := ensureConsumer(ctx, stream, subjects.AgentConsumer(""), l.namespace.ToAgent(agent, ""), 0); err != nil {
		return err
	}
	return ensureConsumer(ctx, stream, subjects.AgentConsumer(replica), l.namespace.ToAgent(agent, replica), replicaIdle)
}

// EnsureShardConsumer makes the consumer through which a shard reads an agent.
func (l *Link) EnsureShardConsumer(ctx context.Context, agent string, shard int, storage Storage) error {
	stream, err := l.ensureAgentStream(ctx, agent, storage)
	if err != nil {
		return err
	}
	return ensureConsumer(ctx, stream, subjects.ShardConsumer(shard), l.namespace.FromAgent(agent, shard), 0)
}

// DeleteAgent deletes an agent's stream with its consumers. Its replicas then register again.
func (l *Link) DeleteAgent(ctx context.Context, agent string) error {
	return explain(l.js.DeleteStream(ctx, l.namespace.AgentStream(agent)))
}

func ensureConsumer(ctx context.Context, stream natsjs.Stream, name, subject string, idle time.Duration) error {
	_, err := stream.Consumer(ctx, name)
	if errors.Is(err, natsjs.ErrConsumerNotFound) {
		ctx, cancel := context.WithTimeout(ctx, adminTimeout)
		defer cancel()
		_, err = stream.CreateConsumer(ctx, natsjs.ConsumerConfig{
			Durable: name, FilterSubject: subject, AckPolicy: natsjs.AckExplicitPolicy, AckWait: ackWait,
			MaxDeliver: -1, InactiveThreshold: idle,
		})
	}
	if err != nil {
		return fmt.Errorf("consumer %s of stream %s: %w", name, stream.CachedInfo().Config.Name, explain(err))
	}
	return nil
}

// TrimAgent removes, in bulk, the frames that every consumer has acknowledged. It returns the number of frames
// that wait for a reader.
func (l *Link) TrimAgent(ctx context.Context, agent string) (backlog uint64, err error) {
	stream, err := l.js.Stream(ctx, l.namespace.AgentStream(agent))
	if err != nil {
		return 0, err
	}
	l.noteLimit(stream.CachedInfo().Config)
	state := stream.CachedInfo().State
	floor := state.LastSeq
	consumers := stream.ListConsumers(ctx)
	for info := range consumers.Info() {
		waiting := info.NumPending + uint64(max(0, info.NumAckPending))
		backlog += waiting
		// The consumer of a replica that is gone must not hold the others' frames.
		if waiting > 0 && (info.Config.InactiveThreshold == 0 || info.NumWaiting > 0) {
			floor = min(floor, info.AckFloor.Stream)
		}
	}
	if err := consumers.Err(); err != nil || floor < state.FirstSeq || state.Msgs == 0 {
		return backlog, err
	}
	return backlog, stream.Purge(ctx, natsjs.WithPurgeSequence(floor+1))
}
