package replica

import (
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/deadline"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// crew is the goroutines that run tasks. The replica's lock guards it.
//
// No task waits behind another: while any is queued, a goroutine that has none is on its way.
// The worker's slots and the resource's pools bound what runs. A goroutine that ends a task takes
// the next itself, so a frame of quick tasks wakes only a few.
type crew struct {
	queue []job
	// next is the place of the first job that is not taken.
	next     int
	summoned bool
	idle     []chan struct{}
	// contexts has those of the tasks that are queued or running.
	contexts map[*protocol.Record]*deadline.Context
}

type job struct {
	ctx  *deadline.Context
	task *protocol.Record
}

// finishTimeout bounds a task whose record names no timeout.
const finishTimeout = 30 * time.Second

// maxIdle bounds the goroutines that wait for a task. Using them again spares each task the growth of a stack.
const maxIdle = 512

func (r *Replica) start(now time.Time, task *protocol.Record) {
	timeout := finishTimeout
	if task.TimeoutMillis > 0 {
		timeout = time.Duration(min(task.TimeoutMillis, protocol.MaxTimeout.Milliseconds())) * time.Millisecond
	}
	c, ctx := &r.crew, deadline.At(now.Add(timeout))
	c.contexts[task] = ctx
	c.queue = append(c.queue, job{ctx, task})
	r.summon()
}

func (r *Replica) summon() {
	c := &r.crew
	if c.summoned {
		return
	}
	c.summoned = true
	if last := len(c.idle) - 1; last >= 0 {
		c.idle[last] <- struct{}{}
		c.idle = c.idle[:last]
		return
	}
	r.tasks.Go(r.serve)
}

func (r *Replica) serve() {
	wake := make(chan struct{}, 1)
	for awake := true; awake; _, awake = <-wake {
		r.mu.Lock()
		r.crew.summoned = false
		for j, ok := r.take(); ok; j, ok = r.take() {
			r.mu.Unlock()
			report := r.run(j.ctx, j.task)
			j.ctx.Cancel()
			r.mu.Lock()
			delete(r.crew.contexts, j.task)
			r.stepLocked(func(now time.Time) { r.machine.Done(now, j.task.BranchKey, report) })
			r.records.Put(j.task)
		}
		stays := !r.stopped && len(r.crew.idle) < maxIdle
		if stays {
			r.crew.idle = append(r.crew.idle, wake)
		}
		r.mu.Unlock()
		if !stays {
			return
		}
	}
}

func (r *Replica) take() (job, bool) {
	c := &r.crew
	if r.stopped || c.next == len(c.queue) {
		return job{}, false
	}
	j := c.queue[c.next]
	if c.next++; 2*c.next >= len(c.queue) {
		left := copy(c.queue, c.queue[c.next:])
		clear(c.queue[left:])
		c.queue, c.next = c.queue[:left], 0
	}
	if len(c.queue) > 0 {
		r.summon()
	}
	return j, true
}

// stopTasks cancels the running tasks, and lets no more start. The caller holds the lock.
func (r *Replica) stopTasks(time.Time) {
	r.stopped = true
	for _, ctx := range r.crew.contexts {
		ctx.Cancel()
	}
	for _, wake := range r.crew.idle {
		close(wake)
	}
}
