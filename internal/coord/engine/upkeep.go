package engine

import (
	"slices"
	"strconv"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// sweeper periodically tells the agents which of their markers they may delete.
type sweeper struct {
	timer  kernel.Timer
	agents map[string]*sweepState
	// passed is a time in Unix milliseconds. It is later than the time in the name of every attempt that was made
	// before the timer last woke.
	passed int64
}

// sweepState is the progress of sweeping at one agent's database.
type sweepState struct {
	database string
	// mark is the latest watermark, and keep has the unfinished attempts below it, in order.
	mark string
	keep []string
	// swept is the attempt below which the agent has confirmed that only the markers of keep are left. sent is the key
	// of the record whose answer is awaited.
	swept string
	sent  protocol.BranchKey
	// count is the number of sweep records that were sent. It makes their keys unique.
	count int
	// partial counts the passes since the latest full pass, which started at the first marker.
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
	// fullPassEvery is the number of passes after which a pass starts at the first marker again.
	fullPassEvery = 16
)

// runSweeper issues the watermarks that are due, and sets the timer for the next round.
func (e *Engine) runSweeper() {
	sw := &e.sweeper
	// If a clock has run ahead and was set back, new names stay ahead of the clock. Sweeping must not wait for the
	// clock to catch up with them.
	floor := max(e.k.Now.Add(-e.k.Config.SweepEvery).UnixMilli(), sw.passed)
	sw.passed = e.k.SkipMillisecond()
	if e.k.MayPresume() {
		e.issueWatermarks(floor)
	}
	sw.timer.Set(e.k.Now.Add(e.k.Config.SweepEvery))
}

// issueWatermarks sends a watermark to each agent that needs one. It journals the floor first, so that no later owner
// names an attempt below the floor.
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
		s := e.sweeper.agents[a.Name]
		if s == nil || s.database != a.Database {
			s = &sweepState{database: a.Database}
			e.sweeper.agents[a.Name] = s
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
			// A pass skips markers that are open or locked, so a full pass is needed now and then.
			s.partial++
			if idle || s.partial == fullPassEvery {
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
		s.update(mark, keep)
		if keeps {
			e.sweep(a.Name, s)
		} else {
			record := protocol.Record{Kind: protocol.KindWatermark, BranchKey: e.k.Key(mark, "")}
			e.k.Emit(e.k.Written(), &kernel.Send{Agent: a.Name, Record: record})
		}
	}
}

// watermark returns the highest watermark, up to limit, that the holds allow, and the exceptions below that watermark.
// The argument keeps says that the agent accepts exceptions.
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

// update sets a new watermark and its exceptions. If earlier exceptions have finished, the sweep goes back to the first
// of them.
func (s *sweepState) update(mark string, keep []string) {
	if i := slices.IndexFunc(s.keep, func(attempt string) bool {
		_, kept := slices.BinarySearch(keep, attempt)
		return !kept
	}); i >= 0 {
		s.swept = min(s.swept, s.keep[i])
	}
	s.mark, s.keep, s.swept = mark, keep, min(s.swept, mark)
}

// sweep sends the next part of a pass. The parts go one at a time, because a watermark must not pass an unfinished
// attempt before the agent has stored the attempt as an exception.
func (e *Engine) sweep(agent string, s *sweepState) {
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
	if s := e.sweeper.agents[agent]; s != nil && r.Kind == protocol.KindAck && r.BranchKey == s.sent {
		s.swept, s.sent = r.Attempt, protocol.BranchKey{}
		if s.swept < s.mark {
			e.sweep(agent, s)
		}
	}
}
