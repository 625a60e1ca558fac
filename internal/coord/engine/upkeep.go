package engine

import (
	"slices"
	"strconv"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// upkeep tells the agents, now and then, which of their markers they may drop.
type upkeep struct {
	timer  kernel.Timer
	agents map[string]*sweeping
	// passed is above the times in the names of all attempts that were made before the last wake.
	passed int64
}

// sweeping is how far that has come at one agent's database.
type sweeping struct {
	database string
	// mark is the latest watermark, and keep has the unfinished attempts below it, in order.
	mark string
	keep []string
	// swept is the attempt below which the agent has confirmed that it has only their markers. Sent is
	// the key of the record whose answer is awaited.
	swept string
	sent  protocol.BranchKey
	count int
	// partial counts the passes since one that started at the first marker.
	partial int
}

// hold is an attempt whose markers an agent must keep. See [twophase.Machine.HoldMarkers].
type hold struct {
	attempt string
	lasting bool
}

const (
	// maxKeep bounds the exceptions in one record.
	maxKeep = 512
	// wholeEvery is how many passes it takes until one starts at the first marker again.
	wholeEvery = 16
)

func (e *Engine) keepUp() {
	u := &e.upkeep
	// After a clock has been ahead, names stay ahead of it. Markers must not wait for it to catch up.
	floor := max(e.k.Now.Add(-e.k.Config.SweepEvery).UnixMilli(), u.passed)
	u.passed = e.k.SkipMillisecond()
	if e.k.MayPresume() {
		e.issueWatermarks(floor)
	}
	u.timer.Set(e.k.Now.Add(e.k.Config.SweepEvery))
}

// issueWatermarks journals the floor first, so that no later owner makes an attempt below it.
func (e *Engine) issueWatermarks(floor int64) {
	limit, holds := kernel.AttemptFloor(floor), map[string][]hold{}
	add := func(agent, attempt string, lasting bool) {
		if attempt < limit {
			holds[agent] = append(holds[agent], hold{attempt, lasting})
		}
	}
	e.transactions.HoldMarkers(add)
	e.sagas.HoldMarkers(add)
	raise := true
	for _, a := range e.k.Agents() {
		s := e.upkeep.agents[a.Name]
		if s == nil || s.database != a.Database {
			s = &sweeping{database: a.Database}
			e.upkeep.agents[a.Name] = s
		}
		if len(a.Replicas) == 0 || a.Stateless {
			continue
		}
		keeps := a.AllKeep()
		mark, keep := watermark(limit, slices.Concat(holds[a.Name], holds[""]), keeps)
		idle := s.mark != "" && e.k.NewestAt(a.Name) < s.mark && slices.Equal(keep, s.keep) && (!keeps || s.swept == s.mark)
		if idle && (!keeps || s.partial == 0) {
			continue
		}
		if keeps && s.swept == s.mark {
			// A marker that was open or locked when its turn came is left behind.
			if s.partial++; idle || s.partial == wholeEvery {
				s.swept, s.partial = "", 0
			}
		}
		if raise {
			e.k.RaiseFloor(floor)
			raise = false
		}
		if mark != limit {
			mark = kernel.Before(mark, e.k.Sequence())
		}
		if s.update(mark, keep); keeps {
			e.sweep(a.Name, s)
		} else {
			e.k.Emit(e.k.Written(), &kernel.Send{Agent: a.Name, Record: protocol.Record{Kind: protocol.KindWatermark, BranchKey: e.k.Key(mark, "")}})
		}
	}
}

// watermark gives the highest that the holds allow, and the exceptions below it.
func watermark(limit string, holds []hold, keeps bool) (mark string, keep []string) {
	mark = limit
	for _, h := range holds {
		if !keeps || !h.lasting {
			mark = min(mark, h.attempt)
		}
	}
	for _, h := range holds {
		if h.attempt < mark {
			keep = append(keep, h.attempt)
		}
	}
	slices.Sort(keep)
	return mark, slices.Compact(keep)
}

// update has the sweep go back to the first exception that has finished since.
func (s *sweeping) update(mark string, keep []string) {
	if i := slices.IndexFunc(s.keep, func(attempt string) bool {
		_, kept := slices.BinarySearch(keep, attempt)
		return !kept
	}); i >= 0 {
		s.swept = min(s.swept, s.keep[i])
	}
	s.mark, s.keep, s.swept = mark, keep, min(s.swept, mark)
}

// sweep sends the next part. The parts go one at a time, as a watermark must not pass an attempt before the
// agent has stored that it is an exception.
func (e *Engine) sweep(agent string, s *sweeping) {
	first, _ := slices.BinarySearch(s.keep, s.swept)
	keep, to := s.keep[first:], s.mark
	if len(keep) > maxKeep {
		keep, to = keep[:maxKeep], keep[maxKeep]
	}
	s.count++
	s.sent = e.k.Key(to, "w"+strconv.Itoa(s.count))
	e.k.Emit(e.k.Written(), &kernel.Send{Agent: agent, Record: protocol.Record{
		Kind: protocol.KindSweep, BranchKey: s.sent, Database: s.database, From: s.swept, Keep: keep,
	}})
}

func (e *Engine) receiveSwept(agent string, r *protocol.Record) {
	if s := e.upkeep.agents[agent]; s != nil && r.Kind == protocol.KindAck && r.BranchKey == s.sent {
		if s.swept, s.sent = r.Attempt, (protocol.BranchKey{}); s.swept < s.mark {
			e.sweep(agent, s)
		}
	}
}
