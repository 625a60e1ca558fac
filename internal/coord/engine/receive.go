package engine

import (
	"fmt"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Receive handles a record from an agent. The driver takes the agent's name from
// the subject, so that an agent can speak only for itself.
func (e *Engine) Receive(now time.Time, agent string, r *protocol.Record) {
	e.now = now
	if r.Journal != e.history.Journal || r.Shard != e.config.Shard {
		e.receiveForeign(agent, r)
		return
	}
	if r.Position.Epoch != "" {
		e.checkPosition("agent "+agent, r.Position)
	}
	if s := e.sagas[r.Attempt]; s != nil {
		e.receiveStep(s, agent, r)
		return
	}
	t := e.attempts[r.Attempt]
	if t == nil {
		e.receiveUnknown(agent, r)
		return
	}
	index, err := strconv.Atoi(r.Branch)
	if err != nil || index < 0 || index >= len(t.Branches) || t.Branches[index].Agent != agent {
		// The branch joined after the attempt was last journalled, so it has no part in
		// any commit.
		if r.Kind == protocol.KindResync && t.Decision != "" {
			e.answerResync(t.gate, agent, r, protocol.RolledBack)
		}
		return
	}
	if t.archived {
		if r.Kind == protocol.KindResync && r.Forced == nil {
			e.answerResync(t.gate, agent, r, t.Branches[index].decision())
		}
		return
	}
	e.receive(t, t.Branches[index], r)
	e.advance(t)
}

func (e *Engine) receive(t *Tx, b *Branch, r *protocol.Record) {
	if r.Redelivered {
		e.note(t, protocol.EventRedelivery, b.Agent, string(r.Kind))
	}
	if r.Forced != nil {
		e.receiveForced(t, b, r)
	}
	switch r.Kind {
	case protocol.KindReturn:
		e.receiveReturn(t, b, r)
	case protocol.KindVote:
		e.receiveVote(t, b, r)
	case protocol.KindAck:
		e.receiveAck(t, b, r)
	case protocol.KindFailure:
		if b.link.kind == r.Answers && b.link.kind != "" && !b.link.answered {
			e.fail(t, b, reasonFrom(b.Agent, r.Reason))
			b.link.due = e.notBefore(b.link.due, r)
		}
	case protocol.KindResync:
		e.receiveResync(t, b, r)
	}
}

func (e *Engine) receiveResync(t *Tx, b *Branch, r *protocol.Record) {
	if t.Decision == "" || b.State == protocol.StateLastAgentPending || b.State == protocol.StatePrepared {
		if !t.isOpen() {
			e.note(t, protocol.EventResync, b.Agent, "asked, and the decision is pending")
		}
		e.emit(0, e.answer(b.Agent, r, protocol.KindPending))
		return
	}
	if r.Forced != nil && b.ended() {
		return
	}
	e.note(t, protocol.EventResync, b.Agent, "asked for the decision")
	if b.ended() {
		e.answerResync(t.gate, b.Agent, r, b.decision())
		return
	}
	b.Replica = clip(r.Replica)
	e.send(t, b, decisionKind(b.decision()))
}

// receiveUnknown handles a record about an attempt that is not in memory: it has
// finished, or it was lost with an earlier owner, and then it has no commit.
func (e *Engine) receiveUnknown(agent string, r *protocol.Record) {
	if r.Kind != protocol.KindResync && r.Kind != protocol.KindAck && r.Vote != protocol.VoteYes {
		return
	}
	pointer, archived := e.archive.ByAttempt(r.Attempt)
	index, err := strconv.ParseUint(r.Branch, 10, 6)
	if err != nil {
		// Steps are never in doubt.
		return
	}
	decision := protocol.RolledBack
	if pointer.Commits&(1<<index) != 0 {
		decision = protocol.Committed
	}
	done := r.Outcome
	if r.Forced != nil {
		done = r.Forced.Outcome
	}
	switch {
	case archived && pointer.Outcome == protocol.Damaged && done != "":
		// An operator has seen this already.
		e.acknowledgeForced(0, agent, r)
	case !archived && e.history.Alarm != "":
		// Taking a commit for damage would roll back the branches that are still in doubt.
		if r.Kind != protocol.KindAck {
			e.answerMismatch(agent, r, e.history.Alarm)
		}
	case done == protocol.Committed && decision != done && (archived || r.Forced != nil || e.withinRetention(r.Attempt)):
		e.damageOrphan(agent, r, int(index))
	case r.Forced != nil:
		e.acknowledgeForced(e.barrier(), agent, r)
	case r.Kind == protocol.KindAck:
	case archived:
		e.answerResync(0, agent, r, decision)
	case e.mayPresume():
		e.presumeRollback(agent, r, int(index))
	}
}

// presumeRollback answers a branch that the journal has no record of, once its peers have been heard.
func (e *Engine) presumeRollback(agent string, r *protocol.Record, index int) {
	if r.Session != "" || e.names.made(r.Attempt) {
		e.answerResync(e.barrier(), agent, r, protocol.RolledBack)
		return
	}
	if r.Kind != protocol.KindResync {
		// Only a resync names the peers.
		return
	}
	if peer := e.unheard(r.Attempt, r.Peers); peer != "" {
		e.notifyFolded(0, protocol.Notice{Kind: protocol.NoticeResyncFailed, Agent: clip(peer), Message: fmt.Sprintf(
			"agent %s stays in doubt about attempt %s until agent %s is back, which may have seen a decision that the journal lacks", agent, clip(r.Attempt), clip(peer))})
		return
	}
	stored := e.barrier()
	e.answerResync(stored, agent, r, protocol.RolledBack)
	// A peer that has restarted may have committed and forgotten its position. Its answer shows that.
	for i, peer := range r.Peers[:min(len(r.Peers), protocol.MaxAgents-1)] {
		if i >= index {
			i++
		}
		e.emit(stored, &Send{Agent: peer, Record: protocol.Record{Kind: protocol.KindRollback, BranchKey: e.key(r.Attempt, strconv.Itoa(i)), ID: r.ID}})
	}
}

// receiveForeign handles a record about a branch of another journal. This journal knows nothing
// of it, and must not presume. One that began after this journal did is not from a store that this
// one has replaced: another deployment shares the database, and will finish it.
func (e *Engine) receiveForeign(agent string, r *protocol.Record) {
	if r.Kind != protocol.KindResync {
		return
	}
	const timeout = 20 // Link timeouts.
	began := attemptMillis(r.Attempt)
	if began > e.history.Born && began > e.now.Add(-timeout*e.config.LinkTimeout).UnixMilli() {
		e.emit(0, e.answer(agent, r, protocol.KindPending))
		return
	}
	if r.Forced != nil || r.Session != "" {
		// Neither a forced branch nor an unprepared one is in doubt.
		e.acknowledgeForced(0, agent, r)
		if r.Forced == nil {
			e.answerResync(0, agent, r, protocol.RolledBack)
		}
		return
	}
	message := fmt.Sprintf("agent %s is in doubt about attempt %s of journal %s, but shard %d has journal %s. "+
		"If another deployment uses this namespace and database, leave the branch to that one. "+
		"Otherwise the store was wiped or replaced: find out what the other agents did, then use `agent force`", agent, clip(r.Attempt), clip(r.Journal), e.config.Shard, e.history.Journal)
	e.notifyFolded(0, protocol.Notice{Kind: protocol.NoticeJournal, Agent: agent, Message: message})
	e.answerMismatch(agent, r, message)
}

func (e *Engine) answer(agent string, r *protocol.Record, kind protocol.Kind) *Send {
	return &Send{
		Agent: agent, Replica: r.Replica, Tied: true,
		Record: protocol.Record{Kind: kind, BranchKey: r.BranchKey, ID: r.ID, Trace: r.Trace},
	}
}

func (e *Engine) answerResync(g gate, agent string, r *protocol.Record, decision protocol.Outcome) {
	e.emit(g, e.answer(agent, r, decisionKind(decision)))
}

func (e *Engine) answerMismatch(agent string, r *protocol.Record, message string) {
	send := e.answer(agent, r, protocol.KindPending)
	send.Record.Reason = &protocol.Reason{Code: protocol.ReasonJournalMismatch, Message: message}
	e.emit(0, send)
}

func decisionKind(decision protocol.Outcome) protocol.Kind {
	if decision == protocol.Committed {
		return protocol.KindCommit
	}
	return protocol.KindRollback
}
