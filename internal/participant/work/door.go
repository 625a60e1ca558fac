package work

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Work that waits for a row lock holds a connection, so many tasks on one row would take all the connections. Once
// a replica is busy, work therefore only probes: it waits for a lock very briefly. If it meets a lock, it is
// rolled back and joins a queue, in order of arrival. A few tasks at the front of the queue run again and wait in
// the database, and the other connections stay free.
const (
	probeWait = 4 * time.Millisecond
	// front is how many queued tasks run at once.
	front = 3
	// minLockWaitToQueue is the shortest lock wait with which work may join the queue. Work with a shorter wait
	// may hold locks at other agents, which it took out of agent order.
	minLockWaitToQueue = 500 * time.Millisecond
)

// lockQueue holds the tasks that have met a lock.
type lockQueue struct {
	// front bounds how many queued tasks run at once. Nil means no bound.
	front  Slots
	length atomic.Int64
}

// ticket records which slot a task holds, and whether and for how long it was queued.
type ticket struct {
	slots   Slots
	inQueue bool
	queued  time.Duration
}

type ticketKey struct{}

// admit waits for a free session slot. Unless it returns an error, the caller must call leave.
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

// probe returns the lock wait for a task that should only probe, or zero. A conversation's call never probes,
// because its session outlives its task.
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

// waitInQueue releases the task's session slot, and waits for a slot at the front of the lock queue.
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
