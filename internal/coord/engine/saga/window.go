package saga

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// window bounds the steps that one agent has been sent and has not answered. The rest wait
// here, where each costs a pointer, and not in its stream or its memory. Compensations have a
// window of their own, so that they never wait behind steps.
type window struct {
	open  map[*step]struct{}
	bytes int64
	queue []*step
}

type windowKey struct {
	agent string
	undos bool
}

// place is where a step stands in a window.
type place struct {
	window *window
	queued bool
	bytes  int64
}

// hasRoom keeps what waits in the stream of an agent that is away to a small part of the store.
func (w *window) hasRoom(k *kernel.Kernel) bool {
	const parts = 32
	return len(w.open) < k.Config.StepWindow && (k.StoreLimit() == 0 || w.bytes <= k.StoreLimit()/parts)
}

func (w *window) add(st *step) {
	const record = 512
	st.place = place{window: w, bytes: int64(record + len(st.plan().Args) + st.saga.resultBytes)}
	w.open[st], w.bytes = struct{}{}, w.bytes+st.place.bytes
}

// enterWindow reports whether the step may be sent now. If not, its saga is woken when it may.
func (st *step) enterWindow(kind protocol.Kind) bool {
	key := windowKey{st.plan().Agent, kind != protocol.KindStep}
	w := st.saga.m.windows[key]
	if w == nil {
		w = &window{open: map[*step]struct{}{}}
		st.saga.m.windows[key] = w
	}
	if st.place.window == w {
		return !st.place.queued
	}
	st.hangUp()
	if !w.hasRoom(st.k) {
		st.place, w.queue = place{window: w, queued: true}, append(w.queue, st)
		return false
	}
	w.add(st)
	return true
}

// hangUp forgets the step's outstanding request, and passes its place on.
func (st *step) hangUp() {
	w, bytes := st.place.window, st.place.bytes
	st.request, st.place = request{}, place{}
	if w == nil {
		return
	}
	delete(w.open, st)
	for w.bytes -= bytes; w.hasRoom(st.k) && len(w.queue) > 0; {
		next := w.queue[0]
		w.queue[0], w.queue = nil, w.queue[1:]
		if next.place == (place{window: w, queued: true}) {
			w.add(next)
			next.saga.timer.WakeSoon()
		}
	}
}

// RepeatBy has the requests that are outstanding at an agent sent again by that time.
func (m *Machine) RepeatBy(agent string, at time.Time) {
	var open []*step
	for _, undos := range []bool{false, true} {
		if w := m.windows[windowKey{agent, undos}]; w != nil {
			open = slices.AppendSeq(open, maps.Keys(w.open))
		}
	}
	slices.SortFunc(open, func(a, b *step) int { return cmp.Compare(a.saga.attempt, b.saga.attempt) })
	for _, st := range open {
		st.request.hurry(at)
		st.saga.WakeSoon()
	}
}
