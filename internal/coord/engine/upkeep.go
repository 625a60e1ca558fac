package engine

import (
	"cmp"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// upkeep issues watermarks, and starts a checkpoint when the last one is so old
// that it keeps the journal from being trimmed.
type upkeep struct {
	timer kernel.Timer
	// watermarks has the last one that each agent was sent.
	watermarks map[string]string
	// passed is above the times in the names of all attempts that were made before the last wake.
	passed int64
}

func (e *Engine) keepUp() {
	u := &e.upkeep
	// After a clock has been ahead, names stay ahead of it. Markers must not wait for it to catch up.
	floor := max(e.k.Now.Add(-e.k.Config.SweepEvery).UnixMilli(), u.passed)
	u.passed = e.k.SkipMillisecond()
	e.issueWatermarks(floor)
	if c := &e.checkpoint; !c.running && e.k.Now.Sub(c.last) > e.k.Config.Retention/4 {
		e.startCheckpoint()
		e.continueCheckpoint()
	}
	u.timer.Set(e.k.Now.Add(e.k.Config.SweepEvery))
}

// issueWatermarks tells each agent below which attempt it may drop its markers.
// The floor is journalled first, so that no later owner makes an attempt below it.
func (e *Engine) issueWatermarks(floor int64) {
	if !e.k.MayPresume() {
		return
	}
	oldest := map[string]string{"": kernel.AttemptFloor(floor)}
	hold := func(agent, attempt string) { oldest[agent] = min(cmp.Or(oldest[agent], attempt), attempt) }
	e.transactions.HoldMarkers(hold)
	e.sagas.HoldMarkers(hold)
	stored := kernel.Open
	for _, a := range e.k.Agents() {
		hold(a.Name, oldest[""])
		mark, last := oldest[a.Name], e.upkeep.watermarks[a.Name]
		if len(a.Replicas) == 0 || a.Stateless || mark <= last || (last != "" && e.k.NewestAt(a.Name) < last) {
			continue
		}
		if stored == kernel.Open {
			stored = e.k.RaiseFloor(floor)
		}
		e.upkeep.watermarks[a.Name] = mark
		e.k.Emit(stored, &kernel.Send{Agent: a.Name, Record: protocol.Record{Kind: protocol.KindWatermark, BranchKey: e.k.Key(mark, "")}})
	}
}
