package twophase

import (
	"fmt"
	"strconv"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Receive handles an agent's record about a branch of this journal.
func (m *Machine) Receive(agent string, r *protocol.Record) {
	t := m.attempts[r.Attempt]
	if t == nil {
		m.receiveUnknown(agent, r)
		return
	}
	index, err := strconv.Atoi(r.Branch)
	if err != nil || index < 0 || index >= len(t.Branches) || t.Branches[index].Agent != agent {
		// The branch joined after the attempt was last journalled, so it has no part in any commit.
		if r.Kind == protocol.KindResync && t.Decision != "" {
			m.tellDecision(t.gate, agent, r, protocol.RolledBack)
		}
		return
	}
	if t.isArchived() {
		if r.Kind == protocol.KindResync && r.Forced == nil {
			m.tellDecision(t.gate, agent, r, t.Branches[index].decision())
		}
		return
	}
	t.receive(t.Branches[index], r)
	t.advance()
}

func (t *Tx) receive(b *Branch, r *protocol.Record) {
	if r.Redelivered {
		t.note(protocol.EventRedelivery, b.Agent, string(r.Kind))
	}
	if r.Forced != nil {
		t.receiveForced(b, r)
	}
	if r.QueuedMillis > 0 {
		t.m.contended[b.Agent] = contention{
			t.k.Now.Add(contentionMemory),
			time.Duration(min(r.QueuedMillis, protocol.MaxTimeout.Milliseconds())) * time.Millisecond,
		}
	}
	switch r.Kind {
	case protocol.KindReturn:
		t.receiveReturn(b, r)
	case protocol.KindVote:
		t.receiveVote(b, r)
	case protocol.KindAck:
		t.receiveAck(b, r)
	case protocol.KindFailure:
		if b.link.Kind == r.Answers && b.link.Kind != "" && !b.link.answered {
			b.fail(t, kernel.ReasonFrom(b.Agent, r.Reason))
			b.link.Due = t.k.NotBefore(b.link.Due, r)
		}
	case protocol.KindResync:
		t.receiveResync(b, r)
	}
}

func (t *Tx) receiveResync(b *Branch, r *protocol.Record) {
	if t.Decision == "" || b.State == protocol.StateLastAgentPending || b.State == protocol.StatePrepared {
		if !t.isOpen() {
			t.note(protocol.EventResync, b.Agent, "asked, and the decision is pending")
		}
		t.k.Emit(kernel.Open, replyTo(b.Agent, r, protocol.KindPending))
		return
	}
	if r.Forced != nil && b.ended() {
		return
	}
	t.note(protocol.EventResync, b.Agent, "asked for the decision")
	if b.ended() {
		t.m.tellDecision(t.gate, b.Agent, r, b.decision())
		return
	}
	b.Replica = kernel.Clip(r.Replica)
	b.send(t, decisionKind(b.decision()))
}

// receiveUnknown handles a record about an attempt that is not in memory. Either the attempt has finished, or it
// was lost with an earlier owner, in which case it did not commit.
func (m *Machine) receiveUnknown(agent string, r *protocol.Record) {
	if r.Kind != protocol.KindResync && r.Kind != protocol.KindAck && r.Vote != protocol.VoteYes {
		return
	}
	pointer, archived := m.k.Archive.ByAttempt(r.Attempt)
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
		m.acknowledgeForced(kernel.Open, agent, r)
	case !archived && m.k.Alarm() != "":
		// The journal may have lost the decision. Treating a reported commit as damage would roll back the
		// branches that are still in doubt.
		if r.Kind != protocol.KindAck {
			m.tellMismatch(agent, r, m.k.Alarm())
		}
	case !archived && r.Kind == protocol.KindAck && r.Forced == nil && m.k.Unheard(r.Attempt, []string{agent}) != "":
		// The agent's announcement may yet raise the alarm. If it does not, the agent is asked again when a peer
		// that is in doubt resyncs.
	case done == protocol.Committed && decision != done && (archived || r.Forced != nil || m.k.WithinRetention(r.Attempt)):
		m.damageOrphan(agent, r, int(index))
	case r.Forced != nil:
		m.acknowledgeForced(m.k.Barrier(), agent, r)
	case r.Kind == protocol.KindAck:
	case archived:
		m.tellDecision(kernel.Open, agent, r, decision)
	case m.k.MayPresume():
		m.presumeRollback(agent, r, int(index))
	}
}

// presumeRollback tells a branch that the journal has no record of to roll back, once the branch's peers have been
// heard.
func (m *Machine) presumeRollback(agent string, r *protocol.Record, index int) {
	if r.Session != "" || m.k.Made(r.Attempt) {
		m.tellDecision(m.k.Barrier(), agent, r, protocol.RolledBack)
		return
	}
	if r.Kind != protocol.KindResync {
		// Only a resync names the peers.
		return
	}
	if peer := m.k.Unheard(r.Attempt, r.Peers); peer != "" {
		m.k.NotifyFolded(kernel.Open, protocol.Notice{Kind: protocol.NoticeResyncFailed, Agent: kernel.Clip(peer), Message: fmt.Sprintf(
			"agent %s stays in doubt about attempt %s until agent %s is back, which may have seen a decision that the journal lacks",
			agent, kernel.Clip(r.Attempt), kernel.Clip(peer))})
		return
	}
	stored := m.k.Barrier()
	m.tellDecision(stored, agent, r, protocol.RolledBack)
	// A peer that has restarted may have committed and forgotten its journal position. Its answer to a rollback
	// reveals that commit.
	for i, peer := range r.Peers[:min(len(r.Peers), protocol.MaxAgents-1)] {
		if i >= index {
			i++
		}
		m.k.Emit(stored, &kernel.Send{
			Agent:  peer,
			Record: protocol.Record{Kind: protocol.KindRollback, BranchKey: m.k.Key(r.Attempt, strconv.Itoa(i)), ID: r.ID},
		})
	}
}

// ReceiveForeign handles a record about a branch of another journal. This journal knows nothing of the branch, and
// must not presume a rollback. An attempt that began after this journal did cannot come from a store that this
// journal replaced: another deployment shares the database, and will finish the branch.
func (m *Machine) ReceiveForeign(agent string, r *protocol.Record) {
	if r.Kind != protocol.KindResync {
		return
	}
	const timeout = 20 // Link timeouts.
	began := kernel.AttemptMillis(r.Attempt)
	if began > m.k.History().Born && began > m.k.Now.Add(-timeout*m.k.Config.LinkTimeout).UnixMilli() {
		m.k.Emit(kernel.Open, replyTo(agent, r, protocol.KindPending))
		return
	}
	if r.Forced != nil || r.Session != "" {
		// Neither a forced branch nor an unprepared one is in doubt.
		m.acknowledgeForced(kernel.Open, agent, r)
		if r.Forced == nil {
			m.tellDecision(kernel.Open, agent, r, protocol.RolledBack)
		}
		return
	}
	message := fmt.Sprintf("agent %s is in doubt about attempt %s of journal %s, but shard %d has journal %s. "+
		"If another deployment uses this namespace and database, leave the branch to that one. "+
		"Otherwise the store was wiped or replaced: find out what the other agents did, then use `agent force`",
		agent, kernel.Clip(r.Attempt), kernel.Clip(r.Journal), m.k.Config.Shard, m.k.Journal())
	m.k.NotifyFolded(kernel.Open, protocol.Notice{Kind: protocol.NoticeJournal, Agent: agent, Message: message})
	m.tellMismatch(agent, r, message)
}

func replyTo(agent string, r *protocol.Record, kind protocol.Kind) *kernel.Send {
	return &kernel.Send{
		Agent: agent, Replica: r.Replica, Tied: true,
		Record: protocol.Record{Kind: kind, BranchKey: r.BranchKey, ID: r.ID, Trace: r.Trace},
	}
}

func (m *Machine) tellDecision(g kernel.Gate, agent string, r *protocol.Record, decision protocol.Outcome) {
	m.k.Emit(g, replyTo(agent, r, decisionKind(decision)))
}

func (m *Machine) tellMismatch(agent string, r *protocol.Record, message string) {
	send := replyTo(agent, r, protocol.KindPending)
	send.Record.Reason = &protocol.Reason{Code: protocol.ReasonJournalMismatch, Message: message}
	m.k.Emit(kernel.Open, send)
}

func decisionKind(decision protocol.Outcome) protocol.Kind {
	if decision == protocol.Committed {
		return protocol.KindCommit
	}
	return protocol.KindRollback
}
