package twophase

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// applyJobEnd is the end-of-job table, for a transaction without a decision.
func (t *Tx) applyJobEnd() {
	if !t.m.jobs.IsFenced(t.Job) || t.isIdle() {
		return
	}
	forced := protocol.Forced{By: fmt.Sprintf("on_end of job %q", t.Job.Name), At: t.k.Now, Ending: protocol.Implicit}
	switch {
	case !t.State.InDoubt():
		if !t.recovered {
			t.Ending = ""
			t.endOpen(&protocol.Reason{Code: protocol.ReasonJobEnded, Message: fmt.Sprintf("job %q ended", t.Job.Name)})
		}
	case t.Job.OnEnd == protocol.OnEndCommit:
		forced.Outcome = protocol.Committed
		t.forceDecision(forced)
	case t.Job.OnEnd == protocol.OnEndRollback:
		forced.Outcome = protocol.RolledBack
		t.forceDecision(forced)
	default:
		t.lastAgent().contact = asked
		t.repeatable, t.Ending = false, protocol.Explicit
	}
}

// HoldsUp implements [job.Member].
func (t *Tx) HoldsUp(fenced bool) bool {
	switch {
	case t.isIdle():
		return false
	case !fenced:
		return t.State.InDoubt()
	}
	// A rollback needs no acknowledgement for the next run to be right.
	return t.Decision == "" || !t.released(t, t.Decision == protocol.RolledBack && t.Forced == nil)
}

// JoinEndedWithJob adds a repeated submit to the attempt that it started, if the end of its job has rolled
// that back. The id is free again, and the caller is still owed the outcome.
func (m *Machine) JoinEndedWithJob(c kernel.Caller) bool {
	if c.Ref == "" || !m.jobs.IsFenced(c.Job) {
		return false
	}
	for _, attempt := range m.jobs.Members(c.Job) {
		sameRequest := func(w kernel.Caller) bool { return w.Verb == c.Verb && w.Ref == c.Ref }
		if t := m.attempts[attempt]; t != nil && slices.ContainsFunc(t.waiters, sameRequest) {
			t.waiters.Add(c)
			t.advance()
			return true
		}
	}
	return false
}

func (t *Tx) countJobCommit() {
	if t.Job != nil && t.Decision == protocol.Committed && t.role != roleManaged {
		t.m.jobs.CountCommit(t.Job, t.ID, t.Options.CommitID)
	}
}
