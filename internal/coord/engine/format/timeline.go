package format

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Timeline is the events of a transaction. It stays small however long the
// transaction is retried.
type Timeline []protocol.Event

const (
	maxEvents = 300
	// foldWindow is how many recent events Add searches for an identical event.
	foldWindow = 6
)

// Clone returns a copy.
func (l *Timeline) Clone() Timeline { return slices.Clone(*l) }

// Add appends an event, or counts it as a repeat of a recent one.
func (l *Timeline) Add(event protocol.Event) {
	events := *l
	switch event.Kind {
	case protocol.EventResync, protocol.EventFailure, protocol.EventRedelivery, protocol.EventStep, protocol.EventCompensate:
		for i := len(events) - 1; i >= max(0, len(events)-foldWindow); i-- {
			if twin := &events[i]; isRepeat(twin, &event) {
				twin.Repeats += 1 + event.Repeats
				return
			}
		}
	}
	if len(events) > 0 {
		// A new owner's clock may be behind.
		event.Micros = max(event.Micros, events[len(events)-1].Micros)
	}
	if len(events) >= maxEvents {
		// Drop an event from the middle, because the start and the end tell the most.
		events = slices.Delete(events, maxEvents/2, maxEvents/2+1)
	}
	events = append(events, event)
	*l = events
}

func isRepeat(a, b *protocol.Event) bool {
	return a.Kind == b.Kind && a.Agent == b.Agent && a.Step == b.Step && a.Detail == b.Detail
}
