package replica

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/branch"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// batcher gathers the steps that may share a transaction. A step that arrives while no batch is running starts at
// once. Steps that arrive meanwhile form the next batch, which starts when the running one has ended, or has taken
// too long.
type batcher struct {
	worker Worker

	mu      sync.Mutex
	queue   []work.Member
	running bool
}

const (
	maxBatch = 128
	// maxBatchWait is the longest that a batch keeps the next batch from starting.
	maxBatchWait = 50 * time.Millisecond
)

func (b *batcher) do(ctx context.Context, task *protocol.Record) branch.Report {
	if !b.worker.MayShare(task) {
		return b.worker.Do(ctx, task)
	}
	reports := make(chan *branch.Report, 1)
	b.mu.Lock()
	lone := !b.running
	b.running = true
	if !lone {
		b.queue = append(b.queue, work.Member{Context: ctx, Record: task, Done: func(report *branch.Report) { reports <- report }})
	}
	b.mu.Unlock()
	if lone {
		defer b.holdUpNext()()
	} else if report := <-reports; report != nil {
		return *report
	}
	return b.worker.Do(ctx, task)
}

// holdUpNext delays the next batch until the returned function is called, or maxBatchWait has passed.
func (b *batcher) holdUpNext() func() {
	timer := time.AfterFunc(maxBatchWait, b.next)
	return func() {
		if timer.Stop() {
			go b.next()
		}
	}
}

func (b *batcher) next() {
	b.mu.Lock()
	count := min(len(b.queue), maxBatch)
	members := b.queue[:count:count]
	b.queue, b.running = b.queue[count:], count > 0
	b.mu.Unlock()
	if count == 0 {
		return
	}
	done := b.holdUpNext()
	if count == 1 {
		// Run the single step here, so that later steps still gather behind it.
		m := members[0]
		m.Done(new(b.worker.Do(m.Context, m.Record)))
		done()
		return
	}
	// The transaction goes on for as long as any of its steps is wanted.
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	var unwanted atomic.Int64
	for _, m := range members {
		stop := context.AfterFunc(m.Context, func() {
			if unwanted.Add(1) == int64(count) {
				cancel()
			}
		})
		defer stop()
	}
	b.worker.Share(ctx, members)
	done()
}
