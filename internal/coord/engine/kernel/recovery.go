package kernel

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// History is the journal's knowledge of itself. Only a replay changes it from outside.
func (k *Kernel) History() *format.History { return &k.history }

// WriteHistory journals it.
func (k *Kernel) WriteHistory() Gate {
	return k.Write(&format.Entry{Kind: format.EntryHistory, History: k.history.Clone()})
}

// Journal gives the journal's identity.
func (k *Kernel) Journal() string { return k.history.Journal }

// Alarm says why the journal is taken to have lost entries, if it is.
func (k *Kernel) Alarm() string { return k.history.Alarm }

// Witness checks positions that someone has seen against the journal.
func (k *Kernel) Witness(witness string, seen []protocol.Sighting) {
	for _, s := range seen {
		if s.Journal == k.history.Journal && s.Shard == k.Config.Shard {
			k.CheckPosition(witness, s.Position)
		}
	}
}

// Heard says that all that an agent has seen has been passed to Witness. It reports whether that is news.
func (k *Kernel) Heard(agent string) bool {
	a := k.agents[agent]
	if a == nil || a.witnessed {
		return false
	}
	a.witnessed = true
	k.endRecoveryWindowIfAllSpoke()
	return true
}

// CheckPosition raises the alarm for a position that the journal lacks. A deposed
// owner also sees such positions, its successor's, but its alarm is never stored.
func (k *Kernel) CheckPosition(witness string, seen protocol.Position) {
	if seen.Epoch != "" && !k.history.Contains(seen) {
		k.RaiseAlarm(seen.Epoch, fmt.Sprintf("%s has seen sequence %d of the journal, which does not have it", witness, seen.Sequence))
	}
}

// RaiseAlarm says that the journal has lost entries, once for each name of a loss. Admission and presumed
// rollback then stop until an operator accepts the journal.
func (k *Kernel) RaiseAlarm(loss, evidence string) {
	if slices.Contains(k.history.Lost, loss) {
		return
	}
	k.history.Lost = append(k.history.Lost[max(0, len(k.history.Lost)+1-format.MaxClaims):], Clip(loss))
	k.history.Alarm = fmt.Sprintf("shard %d was restored from an older copy, or lost acknowledged writes: %s. "+
		"Settle the branches that are in doubt at the agents, then run `coord accept-journal`", k.Config.Shard, evidence)
	stored := k.WriteHistory()
	k.Notify(stored, protocol.Notice{Kind: protocol.NoticeJournal, Message: k.history.Alarm})
}

// ClearAlarm takes an operator's word that the journal is to go on as it is.
func (k *Kernel) ClearAlarm(by string) {
	k.history.Alarm, k.history.Whole = "", k.ledSince.UnixMilli()
	stored := k.WriteHistory()
	k.Notify(stored, protocol.Notice{Kind: protocol.NoticeForced, Message: fmt.Sprintf("%s accepted the journal of shard %d as it is", Clip(by), k.Config.Shard)})
}

// recoveryWindow is the moment that a new owner gives the agents to say what they have seen. Until it is
// over, the journal may turn out to have lost entries, so nothing is done that rests on the absence
// of one: no presumed rollback, no new id, no step or compensation.
type recoveryWindow struct {
	timer Timer
	over  bool
}

const longestRecoveryWindow = 1500 * time.Millisecond

func (k *Kernel) endRecoveryWindowIfAllSpoke() {
	if k.recovery.over {
		return
	}
	for _, a := range k.agents {
		if k.isAwaited(a.Name) {
			return
		}
	}
	k.recovery.timer.Set(k.Now)
}

func (k *Kernel) endRecoveryWindow() {
	k.recovery.over = true
	k.router.WakeAll()
}

// Defers reports whether the request must be ignored, as it may start something and the recovery
// window is not over. Its sender repeats it.
func (k *Kernel) Defers(request *protocol.Request) bool {
	verb := request.Verb
	return !k.recovery.over && (verb == protocol.VerbSubmit || verb == protocol.VerbBegin || verb == protocol.VerbJobOpen)
}

// MayPresume reports whether the absence of an entry may be trusted.
func (k *Kernel) MayPresume() bool { return k.recovery.over && k.history.Alarm == "" }

// Unheard names one of an attempt's agents that this owner has yet to hear, if the attempt is an
// earlier owner's. That agent may be the only one to have seen a decision that the journal has lost.
func (k *Kernel) Unheard(attempt string, agents []string) string {
	if !k.Made(attempt) {
		for _, name := range agents {
			if k.isAwaited(name) {
				return name
			}
		}
	}
	return ""
}

// MayHaveForgotten reports whether an earlier copy of the request may have left a result that is
// gone: it has expired, or the journal has lost it. The margin covers the clocks of two owners.
func (k *Kernel) MayHaveForgotten(c Caller) bool {
	horizon := max(k.Now.Add(k.Config.Retention/8-k.Config.Retention).UnixMilli(), k.history.Whole)
	if k.history.Alarm != "" {
		horizon = max(horizon, k.ledSince.UnixMilli())
	}
	return c.SinceMillis != 0 && c.SinceMillis < horizon
}

// MayHaveLost reports whether the journal has lost entries since that time, in Unix milliseconds.
func (k *Kernel) MayHaveLost(since int64) bool {
	return k.history.Whole > k.history.Born && since < k.history.Whole
}

// witnessTimeout, in link timeouts, ends the wait for an agent that the work may have nothing to do with.
const witnessTimeout = 10

// AwaitsAny is Unheard for an attempt whose agents are not known.
func (k *Kernel) AwaitsAny(attempt string) bool {
	return k.Now.Sub(k.ledSince) <= witnessTimeout*k.Config.LinkTimeout && k.Unheard(attempt, slices.Collect(maps.Keys(k.agents))) != ""
}

// LacksWitnessOf reports whether a submit must be left to its next repeat: an earlier owner may have
// run it, and one of its agents has yet to be heard. Work may be for an agent that is away, so the
// wait has an end.
func (k *Kernel) LacksWitnessOf(c Caller) bool {
	if c.SinceMillis == 0 || c.SinceMillis >= k.ledSince.UnixMilli() || k.Now.Sub(k.ledSince) > witnessTimeout*k.Config.LinkTimeout {
		return false
	}
	lacks := false
	EachCall(c.Transaction, func(agent, _ string) { lacks = lacks || (k.agents[agent] != nil && k.isAwaited(agent)) })
	return lacks
}

// RespondUnknown answers a request for which MayHaveForgotten holds.
func (k *Kernel) RespondUnknown(c Caller) {
	id := c.ID
	if id == "" && c.Transaction != nil {
		id = c.Transaction.ID
	}
	unknown := protocol.Errorf(protocol.CodeUnknown, id,
		"the outcome is unknown: it was first sent before the retention time of %s, or before the journal lost entries, so it may have run and been forgotten; "+
			"check the databases before you submit it again", k.Config.Retention)
	if k.history.Alarm != "" {
		unknown.Message += ". The journal has an alarm: " + k.history.Alarm
	}
	k.Respond(Open, c, protocol.Response{NowMillis: k.Now.UnixMilli(), Error: unknown})
}
