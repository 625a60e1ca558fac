package jetstream

import (
	"context"
	"errors"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"
)

// Follower reads a journal in order, without gaps.
type Follower struct {
	journal *Journal
	// Next is the sequence of the next frame.
	Next uint64
	// bulk is a throwaway consumer that stands at Next, or nil.
	bulk     natsjs.Consumer
	bulkUsed time.Time
}

const (
	// bulkFrom is the lag at which a consumer beats reading frame by frame.
	bulkFrom = 256
	bulkIdle = 10 * time.Second
)

// Follow makes a Follower that starts at the sequence.
func (j *Journal) Follow(from uint64) *Follower { return &Follower{journal: j, Next: from} }

// ReadTo calls handle for each frame up to and including the sequence last. After an error it can be called again.
// ErrNoFrame means that the next frame has been trimmed.
func (f *Follower) ReadTo(ctx context.Context, last uint64, handle func(JournalFrame) error) error {
	if time.Since(f.bulkUsed) > bulkIdle/2 {
		f.bulk = nil
	}
	for f.Next <= last {
		if f.bulk != nil || last-f.Next >= bulkFrom {
			before := f.Next
			if err := f.readBulk(ctx, last, handle); err != nil {
				return err
			}
			if f.Next > before {
				continue
			}
		}
		frame, err := f.journal.Get(ctx, f.Next)
		if err != nil {
			return err
		}
		if err := handle(frame); err != nil {
			return err
		}
		f.Next++
	}
	return nil
}

// readBulk reads as many frames as it can through a consumer. It drops the consumer at the first irregularity, and
// returns only the errors of the frames themselves and of the context.
func (f *Follower) readBulk(ctx context.Context, last uint64, handle func(JournalFrame) error) error {
	consumer := f.bulk
	f.bulk = nil
	if consumer == nil {
		var err error
		consumer, err = f.journal.stream.CreateConsumer(ctx, natsjs.ConsumerConfig{
			DeliverPolicy: natsjs.DeliverByStartSequencePolicy, OptStartSeq: f.Next, AckPolicy: natsjs.AckNonePolicy,
			MemoryStorage: true, Replicas: 1, InactiveThreshold: bulkIdle,
		})
		if err != nil {
			return context.Cause(ctx)
		}
	}
	end := min(last+1, f.Next+framesPerPull)
	batch, err := consumer.Fetch(int(end-f.Next), natsjs.FetchMaxWait(requestTimeout/4)) //nolint:gosec // At most framesPerPull.
	if err != nil {
		return context.Cause(ctx)
	}
	var failed error
	for msg := range batch.Messages() {
		meta, err := msg.Metadata()
		if failed != nil || err != nil || meta.Sequence.Stream != f.Next {
			continue
		}
		frame, err := f.journal.frame(f.Next, meta.Timestamp, msg.Headers(), msg.Data())
		if err == nil {
			err = handle(frame)
		}
		failed = err
		if err == nil {
			f.Next++
		}
	}
	if f.Next == end {
		f.bulk, f.bulkUsed = consumer, time.Now()
	}
	return errors.Join(failed, context.Cause(ctx))
}
