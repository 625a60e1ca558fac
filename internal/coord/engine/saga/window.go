package saga

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// window bounds the requests that one agent has been sent and has not answered. Further tasks wait in the window's queue,
// where each costs a pointer, and not in the agent's stream or memory.
type window struct {
	open  map[*task]struct{}
	bytes int64
	queue []*task
}

// windowKey gives each agent two windows, so that compensations, questions and turns never wait behind steps.
type windowKey struct {
	agent    string
	forSteps bool
}

// place is where a task stands in a window. The zero value is outside all windows.
type place struct {
	window *window
	queued bool
	bytes  int64
}

// hasRoom also keeps the requests in an absent agent's stream to a small part of the store.
func (w *window) hasRoom(k *kernel.Kernel) bool {
	const parts = 32
	return len(w.open) < k.Config.StepWindow && (k.StoreLimit() == 0 || w.bytes <= k.StoreLimit()/parts)
}

func (w *window) add(t *task) {
	const recordBytes = 512
	t.place = place{window: w, bytes: int64(recordBytes + len(t.plan().Args) + t.saga.resultBytes)}
	w.open[t] = struct{}{}
	w.bytes += t.place.bytes
}

// enterWindow reports whether the task's request may be sent now. If not, the saga is woken when the request may.
func (t *task) enterWindow(kind protocol.Kind) bool {
	key := windowKey{agent: t.plan().Agent, forSteps: kind == protocol.KindStep}
	w := t.saga.m.windows[key]
	if w == nil {
		w = &window{open: map[*task]struct{}{}}
		t.saga.m.windows[key] = w
	}
	if t.place.window == w {
		return !t.place.queued
	}
	t.clearRequest()
	if !w.hasRoom(t.k) {
		t.place = place{window: w, queued: true}
		w.queue = append(w.queue, t)
		return false
	}
	w.add(t)
	return true
}

// clearRequest forgets the task's outstanding request, and gives its place in the window to the next in the queue.
func (t *task) clearRequest() {
	w, bytes := t.place.window, t.place.bytes
	t.request, t.place = kernel.Request{}, place{}
	if w == nil {
		return
	}
	delete(w.open, t)
	w.bytes -= bytes
	for w.hasRoom(t.k) && len(w.queue) > 0 {
		next := w.queue[0]
		w.queue[0], w.queue = nil, w.queue[1:]
		if next.place == (place{window: w, queued: true}) {
			w.add(next)
			next.saga.WakeSoon()
		}
	}
}

// RepeatBy has the requests that are outstanding at an agent sent again no later than the given time.
func (m *Machine) RepeatBy(agent string, at time.Time) {
	var open []*task
	for _, forSteps := range []bool{true, false} {
		if w := m.windows[windowKey{agent, forSteps}]; w != nil {
			open = slices.AppendSeq(open, maps.Keys(w.open))
		}
	}
	slices.SortFunc(open, func(a, b *task) int { return cmp.Compare(a.saga.attempt, b.saga.attempt) })
	for _, t := range open {
		t.request.Hurry(at)
		t.saga.WakeSoon()
	}
}
