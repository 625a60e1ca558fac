package kernel

import (
	"container/heap"
	"time"
)

// Timer wakes one transaction, saga or job. It must not be copied once it is in use.
type Timer struct {
	k    *Kernel
	wake func()
	at   time.Time
	// slot is the timer's index in the heap plus one, or zero if the timer is not in the heap.
	slot   int
	queued bool
}

// NewTimer returns a stopped timer.
func (k *Kernel) NewTimer(wake func()) Timer { return Timer{k: k, wake: wake} }

// WakeSoon queues a wake-up for the end of the present input. Machines reach each other in this way, so that no machine
// is entered again while it runs.
func (t *Timer) WakeSoon() {
	if !t.queued {
		t.queued, t.k.queue = true, append(t.k.queue, t)
	}
}

// Set replaces the time of the wake-up.
func (t *Timer) Set(at time.Time) {
	t.at = at
	if t.slot == 0 {
		heap.Push(&t.k.timers, t)
	} else {
		heap.Fix(&t.k.timers, t.slot-1)
	}
}

// Stop cancels the wake-up that was set.
func (t *Timer) Stop() {
	if t.slot > 0 {
		heap.Remove(&t.k.timers, t.slot-1)
	}
}

// WakeBy makes the timer wake no later than the given time. It does nothing unless that time is in the future.
func (t *Timer) WakeBy(at time.Time) {
	if at.After(t.k.Now) && (t.slot == 0 || at.Before(t.at)) {
		t.Set(at)
	}
}

// ReachedOrWake reports whether the given time has come. If not, it makes the timer wake by that time.
func (t *Timer) ReachedOrWake(at time.Time) bool {
	t.WakeBy(at)
	return !at.After(t.k.Now)
}

// RunQueue runs the queued wake-ups in order, including any that are queued meanwhile.
func (k *Kernel) RunQueue() {
	for i := 0; i < len(k.queue); i++ {
		t := k.queue[i]
		k.queue[i], t.queued = nil, false
		t.wake()
	}
	k.queue = k.queue[:0]
}

// RunTimers carries out the wake-ups that are due.
func (k *Kernel) RunTimers() {
	for len(k.timers) > 0 && !k.Deadline().After(k.Now) {
		t := k.timers[0]
		t.Stop()
		t.WakeSoon()
		k.RunQueue()
	}
}

// Deadline returns when the next timer is due, or the zero time if no timer is set.
func (k *Kernel) Deadline() time.Time {
	if len(k.timers) == 0 {
		return time.Time{}
	}
	return k.timers[0].at
}

// timers is a heap, earliest first.
type timers []*Timer

func (h *timers) Len() int           { return len(*h) }
func (h *timers) Less(i, j int) bool { return (*h)[i].at.Before((*h)[j].at) }

func (h *timers) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].slot, s[j].slot = i+1, j+1
}

func (h *timers) Push(x any) {
	s := x.(*Timer) //nolint:forcetypeassert // Only Set pushes.
	*h = append(*h, s)
	s.slot = len(*h)
}

func (h *timers) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	s.slot = 0
	return s
}
