package engine

import (
	"container/heap"
	"time"
)

// sleeper is something with one timer: a transaction, a saga, a job or the upkeep.
type sleeper interface {
	clock() *timer
	wake(e *Engine)
}

// timer is embedded in each sleeper.
type timer struct {
	at time.Time
	// slot is the place in the heap plus one, or zero outside it.
	slot int
}

func (t *timer) clock() *timer { return t }

// timers is a heap of sleepers, earliest first.
type timers []sleeper

func (h *timers) Len() int           { return len(*h) }
func (h *timers) Less(i, j int) bool { return (*h)[i].clock().at.Before((*h)[j].clock().at) }

func (h *timers) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].clock().slot, s[j].clock().slot = i+1, j+1
}

func (h *timers) Push(x any) {
	s := x.(sleeper) //nolint:forcetypeassert // Only set pushes.
	*h = append(*h, s)
	s.clock().slot = len(*h)
}

func (h *timers) Pop() any {
	last := len(*h) - 1
	s := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	s.clock().slot = 0
	return s
}

// set wakes s at the given time, or never for the zero time.
func (h *timers) set(s sleeper, at time.Time) {
	t := s.clock()
	switch {
	case at.IsZero():
		if t.slot > 0 {
			heap.Remove(h, t.slot-1)
		}
	case t.slot == 0:
		t.at = at
		heap.Push(h, s)
	case !t.at.Equal(at):
		t.at = at
		heap.Fix(h, t.slot-1)
	}
}

func (h *timers) next() time.Time {
	if len(*h) == 0 {
		return time.Time{}
	}
	return (*h)[0].clock().at
}

func (h *timers) pop(now time.Time) sleeper {
	if len(*h) == 0 || h.next().After(now) {
		return nil
	}
	s := (*h)[0]
	heap.Pop(h)
	return s
}

// agenda finds the next time at which something has to be looked at again.
type agenda struct{ next time.Time }

// reached reports whether the time has come, and otherwise notes it.
func (a *agenda) reached(now, at time.Time) bool {
	if !at.After(now) {
		return true
	}
	if a.next.IsZero() || at.Before(a.next) {
		a.next = at
	}
	return false
}
