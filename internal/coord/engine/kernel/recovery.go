package kernel

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// History returns the journal's record of its own identity, owners and losses. Outside this package, only a replay may
// change it.
func (k *Kernel) History() *format.History { return &k.history }

// WriteHistory journals the history, and returns the entry's gate.
func (k *Kernel) WriteHistory() Gate {
	return k.Write(&format.Entry{Kind: format.EntryHistory, History: k.history.Clone()})
}

// Journal returns the journal's identity.
func (k *Kernel) Journal() string { return k.history.Journal }

// Alarm returns why the journal is believed to have lost entries, or "" if there is no alarm.
func (k *Kernel) Alarm() string { return k.history.Alarm }

// Witness checks the positions that a witness has seen against the journal, and raises the alarm if one is missing.
func (k *Kernel) Witness(witness string, seen []protocol.Sighting) {
	for _, s := range seen {
		if s.Journal == k.history.Journal && s.Shard == k.Config.Shard {
			k.CheckPosition(witness, s.Position)
		}
	}
}

// Heard records that all the positions that an agent has seen have been passed to Witness. It returns false if the
// agent is unknown or had been heard before.
func (k *Kernel) Heard(agent string) bool {
	a := k.agents[agent]
	if a == nil || a.heard {
		return false
	}
	a.heard = true
	k.endRecoveryWindowIfAllHeard()
	return true
}

// CheckPosition raises the alarm if the journal lacks the position. A deposed owner also sees such positions, which are
// its successor's, but a deposed owner cannot store its alarm.
func (k *Kernel) CheckPosition(witness string, seen protocol.Position) {
	if seen.Epoch != "" && !k.history.Contains(seen) {
		k.RaiseAlarm(seen.Epoch, fmt.Sprintf("%s has seen sequence %d of the journal, which does not have it", witness, seen.Sequence))
	}
}

// RaiseAlarm journals that the journal has lost entries. The argument loss names the loss, and each name raises the
// alarm only once. Admission and presumed rollback then stop until an operator accepts the journal.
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

// ClearAlarm ends the alarm, because an operator has accepted the journal as it is.
func (k *Kernel) ClearAlarm(by string) {
	k.history.Alarm, k.history.Whole = "", k.ledSince.UnixMilli()
	stored := k.WriteHistory()
	message := fmt.Sprintf("%s accepted the journal of shard %d as it is", Clip(by), k.Config.Shard)
	k.Notify(stored, protocol.Notice{Kind: protocol.NoticeForced, Message: message})
}

// recoveryWindow is the time that a new owner gives the agents to report the positions that they have seen. Until the
// window is over, the journal may turn out to have lost entries. So the owner does nothing that rests on the absence of
// an entry: it presumes no rollback, accepts no new id, and sends no step or compensation.
type recoveryWindow struct {
	timer Timer
	over  bool
}

const longestRecoveryWindow = 1500 * time.Millisecond

func (k *Kernel) endRecoveryWindowIfAllHeard() {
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

// Defers reports whether the request must be ignored for now, because it may start new work and the recovery window is
// not over. The sender will repeat the request.
func (k *Kernel) Defers(request *protocol.Request) bool {
	verb := request.Verb
	return !k.recovery.over && (verb == protocol.VerbSubmit || verb == protocol.VerbBegin || verb == protocol.VerbJobOpen)
}

// MayPresume reports whether the absence of an entry may be trusted.
func (k *Kernel) MayPresume() bool { return k.recovery.over && k.history.Alarm == "" }

// Unheard returns the first of the agents that this owner has yet to hear, if an earlier owner made the attempt.
// Otherwise it returns "". An unheard agent may be the only witness of a decision that the journal has lost.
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

// MayHaveForgotten reports whether an earlier copy of the request may have had a result that has since expired, or that
// the journal has lost. A margin of an eighth of the retention time covers the difference between two owners' clocks.
func (k *Kernel) MayHaveForgotten(c Caller) bool {
	horizon := max(k.Now.Add(k.Config.Retention/8-k.Config.Retention).UnixMilli(), k.history.Whole)
	if k.history.Alarm != "" {
		horizon = max(horizon, k.ledSince.UnixMilli())
	}
	return c.SinceMillis != 0 && c.SinceMillis < horizon
}

// MayHaveLost reports whether the journal may have lost entries since the given time, in Unix milliseconds.
func (k *Kernel) MayHaveLost(since int64) bool {
	return k.history.Whole > k.history.Born && since < k.history.Whole
}

// witnessTimeout bounds a new owner's wait for an agent that may have nothing to do with the work in question. It is
// counted in link timeouts.
const witnessTimeout = 10

// AwaitsAny is like Unheard for an attempt whose agents are not known. It reports whether any registered agent is
// unheard, until witnessTimeout has passed.
func (k *Kernel) AwaitsAny(attempt string) bool {
	return k.Now.Sub(k.ledSince) <= witnessTimeout*k.Config.LinkTimeout && k.Unheard(attempt, slices.Collect(maps.Keys(k.agents))) != ""
}

// LacksWitnessOf reports whether a submit must be ignored until its sender repeats it, because an earlier owner may
// have run the work and one of the work's agents has yet to be heard. Work may be submitted for an agent that is
// offline, so the wait ends after witnessTimeout.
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
		"the outcome is unknown: it was first sent before the retention time of %s, or before the journal lost entries, "+
			"so it may have run and been forgotten; check the databases before you submit it again", k.Config.Retention)
	if k.history.Alarm != "" {
		unknown.Message += ". The journal has an alarm: " + k.history.Alarm
	}
	k.Respond(Open, c, protocol.Response{NowMillis: k.Now.UnixMilli(), Error: unknown})
}
