package twophase

import (
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// releaseWaiters answers the callers for whom the transaction has come far enough.
func (t *Tx) releaseWaiters() {
	if len(t.waiters) == 0 {
		return
	}
	lingered := t.lingers()
	released := t.Decision != "" && (t.isArchived() || t.released(t, false))
	t.waiters = slices.DeleteFunc(t.waiters, func(c kernel.Caller) bool {
		var response protocol.Response
		last := t.lastAgent()
		switch {
		case c.Verb == protocol.VerbCall && t.Decision == "":
			if t.conversation.pending != nil && t.conversation.sequence == c.Sequence {
				return false
			}
			response.Value = t.conversation.value
		case released, c.Verb == protocol.VerbCall:
			t.conversation.told = true
		case c.Detach && (t.Detached || t.Decision != ""):
		case c.Verb == protocol.VerbPrepare && t.State == protocol.StatePrepared:
		case last != nil && last.State == protocol.StateLastAgentPending && last.contact != asked &&
			last.Holder != "" && last.Holder == c.Ref && c.Verb != protocol.VerbReport:
			key := last.key(t)
			response.Handoff, response.Database, response.LeaseMillis = &key, last.Database, lease(t.k).Milliseconds()
		default:
			return false
		}
		result := t.Result()
		if c.Verb == protocol.VerbCall {
			// Each answer would otherwise repeat all earlier ones.
			result.Branches = nil
		}
		response.Result = &result
		t.k.Respond(t.gate, c, response)
		return true
	})
	if lingered && t.conversation.told && !t.isArchived() {
		t.deliverDecision()
	}
	t.informWaiters()
}

// informWaiters sends an interim response with the decision to callers who wait for resync, in case they stop
// waiting. It sends none for an abandoned submission, whose rollback is not the result of its id.
func (t *Tx) informWaiters() {
	if t.Decision == "" || (t.Abandoned && !t.converses()) {
		return
	}
	failed := slices.ContainsFunc(t.Branches, func(b *Branch) bool { return !b.ended() && (b.contact == silent || !t.k.IsOnline(b.Agent)) })
	for i := range t.waiters {
		if c := &t.waiters[i]; c.Interim && !c.Informed && (failed || t.timer.ReachedOrWake(t.decided.Add(t.k.Config.LinkTimeout/16))) {
			result := t.Result()
			c.Informed, result.ResyncInProgress = true, true
			t.k.Respond(t.gate, *c, protocol.Response{Result: &result, Interim: true})
		}
	}
}

// released applies the wait-for-outcome rules: it reports whether the callers who wait for the decided transaction
// t may be answered. They wait at root, so only root's option counts, and root's timer is set for when the answer
// will change. If impatient is set, the rules of WaitNo apply whatever the option is.
func (t *Tx) released(root *Tx, impatient bool) bool {
	if t.ResyncCancelled || t.Forgotten {
		return true
	}
	impatient = impatient || root.Wait == protocol.WaitNo
	all := true
	for _, b := range t.Branches {
		all = t.releasedFrom(root, b, impatient) && all
	}
	for _, child := range t.children {
		all = child.Decision != "" && child.released(root, impatient) && all
	}
	return all
}

func (t *Tx) releasedFrom(root *Tx, b *Branch, impatient bool) bool {
	switch {
	case b.ended():
		return true
	case b.State.InDoubt() && t.Forced != nil && t.Forced.Ending == protocol.Implicit:
		// The purpose of the option that forced the decision is not to wait for the real decision.
		return true
	case b.State == protocol.StateCommitting && b.Reliable && root.Options.AcceptReliable:
		return true
	case !impatient && !b.NobodyWaits:
		return false
	case b.State == protocol.StateRollingBack && !b.PresumeNothing:
		return b.contact == silent || root.timer.ReachedOrWake(t.decided.Add(t.k.Config.LinkTimeout))
	}
	// One link timeout for the wave, and one for the single resync attempt.
	return root.timer.ReachedOrWake(t.decided.Add(2 * t.k.Config.LinkTimeout))
}
