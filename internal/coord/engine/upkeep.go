package engine

import "github.com/syncpoint-go/syncpoint/protocol"

// upkeep issues watermarks, and starts a checkpoint when the last one is so old
// that it keeps the journal from being trimmed.
type upkeep struct {
	timer
	// passed is above the times in the names of all attempts that were made before the last wake.
	passed int64
}

func (u *upkeep) wake(e *Engine) {
	// After a clock has been ahead, names stay ahead of it. Markers must not wait for it to catch up.
	floor := max(e.now.Add(-e.config.SweepEvery).UnixMilli(), u.passed)
	u.passed = e.names.skip()
	e.issueWatermarks(floor)
	if c := &e.checkpoint; !c.running && e.now.Sub(c.last) > e.config.Retention/4 {
		e.startCheckpoint()
		e.continueCheckpoint()
	}
	e.timers.set(u, e.now.Add(e.config.SweepEvery))
}

// issueWatermarks tells each agent below which attempt it may drop its markers.
// The floor is journalled first, so that no later owner makes an attempt below it.
func (e *Engine) issueWatermarks(floor int64) {
	if !e.mayPresume() {
		return
	}
	common, oldest := attemptFloor(floor), map[string]string{}
	hold := func(agent, attempt string) {
		if held, ok := oldest[agent]; !ok || attempt < held {
			oldest[agent] = attempt
		}
	}
	for _, t := range e.attempts {
		if t.isOpen() {
			// A conversation may yet call any agent.
			common = min(common, t.Attempt)
		}
		for _, b := range t.Branches {
			if !t.Forgotten || !b.ended() {
				hold(b.Agent, t.Attempt)
			}
		}
	}
	for _, s := range e.sagas {
		for i := range s.Plan {
			if !s.Ended || s.steps[i].Unconfirmed {
				hold(s.Plan[i].Agent, s.attempt)
			}
		}
	}
	var stored gate
	for _, a := range e.sortedAgents() {
		mark := common
		if held, ok := oldest[a.Name]; ok {
			mark = min(mark, held)
		}
		if !a.online() || a.Stateless || mark <= a.watermark || (a.watermark != "" && a.newest < a.watermark) {
			continue
		}
		if stored == 0 {
			e.names.raise(floor)
			e.history.Floor = max(e.history.Floor, floor)
			stored = e.write(&Entry{Kind: EntryWatermark, Floor: floor})
		}
		a.watermark = mark
		e.emit(stored, &Send{Agent: a.Name, Record: protocol.Record{Kind: protocol.KindWatermark, BranchKey: e.key(mark, "")}})
	}
}
