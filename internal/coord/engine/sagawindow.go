package engine

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// window bounds the steps that one agent has been sent and has not answered. The rest wait
// here, where each costs a pointer, and not in its stream or its memory. Compensations have a
// window of their own, so that they never wait behind steps.
type window struct {
	open  map[*step]struct{}
	queue []*step
}

// place is where a step stands in a window.
type place struct {
	window *window
	queued bool
}

// enterWindow reports whether the step may be sent now. If not, its saga is woken when it may.
func (e *Engine) enterWindow(st *step, kind protocol.Kind) bool {
	a := e.agents[st.plan().Agent]
	if a == nil {
		a = &e.publisher
	}
	w := &a.steps
	if kind != protocol.KindStep {
		w = &a.undos
	}
	if st.place.window == w {
		return !st.place.queued
	}
	e.hangUp(st)
	st.place = place{window: w, queued: len(w.open) >= e.config.StepWindow}
	if st.place.queued {
		w.queue = append(w.queue, st)
		return false
	}
	if w.open == nil {
		w.open = map[*step]struct{}{}
	}
	w.open[st] = struct{}{}
	return true
}

// hangUp forgets the step's outstanding request, and passes its place on.
func (e *Engine) hangUp(st *step) {
	w := st.place.window
	st.link, st.place = link{}, place{}
	if w == nil {
		return
	}
	delete(w.open, st)
	for len(w.open) < e.config.StepWindow && len(w.queue) > 0 {
		next := w.queue[0]
		w.queue[0], w.queue = nil, w.queue[1:]
		if next.place == (place{window: w, queued: true}) {
			next.place.queued = false
			w.open[next] = struct{}{}
			e.timers.set(next.saga, e.now)
		}
	}
}

// hurry has the outstanding requests repeated soon, as a replica may have taken them with it.
func (e *Engine) hurry(w *window, at time.Time) {
	for _, st := range slices.SortedFunc(maps.Keys(w.open), func(a, b *step) int {
		return cmp.Or(cmp.Compare(a.saga.attempt, b.saga.attempt), cmp.Compare(a.Index, b.Index))
	}) {
		st.link.hurry(at)
		e.timers.set(st.saga, e.now)
	}
}
