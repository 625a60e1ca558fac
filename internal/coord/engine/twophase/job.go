package twophase

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// applyJobEnd handles an undecided transaction whose job has ended. A transaction that is not in doubt is rolled
// back. For a transaction in doubt, the job's OnEnd option either forces a decision or has the last agent asked.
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
	// The next run is correct even if a rollback has not been acknowledged.
	return t.Decision == "" || !t.released(t, t.Decision == protocol.RolledBack && t.Forced == nil)
}

// JoinEndedWithJob adds a repeated submit to the waiters of the attempt that it started, if the end of its job has
// rolled that attempt back. The id is free again, but the caller still needs the outcome. It reports whether it
// found such an attempt.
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
