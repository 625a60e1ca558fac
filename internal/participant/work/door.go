package work

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Work that waits for a row holds a connection, so a crowd on one row would take them all. So once a replica is busy, work
// only probes: it waits for a lock very briefly. If it meets one, it is rolled back and stands in line, in the order of
// its arrival. A few at the front of the line run again and wait in the database, and the other connections stay free.
const (
	probeWait = 4 * time.Millisecond
	// front is how many of the line run at once.
	front = 3
	// minLockWaitToQueue is the least wait for locks of work that may stand in line. One with less may hold locks elsewhere, out of order.
	minLockWaitToQueue = 500 * time.Millisecond
)

// lockQueue has the work that has met a lock.
type lockQueue struct {
	// front is nil if it is not bounded.
	front  Slots
	length atomic.Int64
}

// ticket is the place that one task has.
type ticket struct {
	slots   Slots
	inQueue bool
	queued  time.Duration
}

type ticketKey struct{}

// admit waits for a free session. Leave must be called unless there is an error.
func (w *Worker[Tx]) admit(ctx context.Context) (context.Context, *ticket, error) {
	t := &ticket{slots: w.Starting}
	return context.WithValue(ctx, ticketKey{}, t), t, w.Starting.acquire(ctx)
}

func (w *Worker[Tx]) leave(t *ticket) {
	t.slots.release()
	if t.inQueue {
		w.lockQueue.length.Add(-1)
	}
}

// probe gives the wait for a task that is to probe, or zero. The session of a call outlasts its task, and never does.
func (w *Worker[Tx]) probe(ctx context.Context, r *protocol.Record) time.Duration {
	t, _ := ctx.Value(ticketKey{}).(*ticket)
	switch {
	case t == nil || t.inQueue || !w.Traits.Probes || r.Kind == protocol.KindCall:
		return 0
	case w.lockQueue.length.Load() > 0, len(w.Starting) == cap(w.Starting), lockWait(r) >= minLockWaitToQueue && len(w.Starting) > front:
		return probeWait
	}
	return 0
}

// waitInQueue gives up the task's place for one at the front of the line.
func (w *Worker[Tx]) waitInQueue(ctx context.Context) error {
	t, _ := ctx.Value(ticketKey{}).(*ticket)
	t.slots.release()
	w.lockQueue.length.Add(1)
	began := time.Now()
	err := w.lockQueue.front.acquire(ctx)
	t.slots, t.inQueue = nil, true
	t.queued = time.Since(began)
	if err != nil {
		return &NoEffect{err}
	}
	t.slots = w.lockQueue.front
	return nil
}
