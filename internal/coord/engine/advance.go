package engine

import (
	"cmp"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// advance does whatever the transaction's state calls for now. Every input only
// records a fact and then calls it, so live running, timers and recovery share one
// path, and calling it once too often is harmless.
func (e *Engine) advance(t *Tx) {
	if t.archived {
		e.answerWaiters(t)
		return
	}
	t.agenda = agenda{}
	if t.Decision == "" {
		e.applyJobEnd(t)
	}
	if t.Decision == "" && t.Superior != nil {
		e.followSuperior(t)
	}
	switch {
	case t.recovered && (t.isOpen() || t.State == protocol.StatePreparing):
		if e.mayPresumeRollback(t) {
			e.abandon(t, &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "the coordinator changed before the decision"})
		}
	case t.isOpen():
		e.converse(t)
	case t.State == protocol.StatePreparing && t.unwanted:
		e.decide(t, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonInterrupted, Message: "its saga is being compensated"})
	case t.State == protocol.StatePreparing:
		e.gatherVotes(t)
	}
	if last := t.lastAgent(); last != nil && (last.State == protocol.StateLastAgentPending || last.Delegated) {
		e.awaitLastAgent(t, last)
	}
	if t.Decision != "" {
		e.deliverDecision(t)
	}
	e.answerWaiters(t)
	e.countLoad(t)
	if t.archived {
		t.agenda = agenda{}
	}
	e.timers.set(t, t.agenda.next)
	if job := e.jobOf(t); job != nil {
		e.answerJobWaiters(job)
	}
}

func (e *Engine) advanceAll() {
	for _, t := range e.transactions() {
		e.advance(t)
	}
	for _, s := range e.sortedSagas() {
		e.advanceSaga(s)
	}
}

// wakeSoon has a related transaction advanced by the next Tick. Doing it at once
// could re-enter a transaction that is being advanced.
func (e *Engine) wakeSoon(t *Tx) {
	if t != nil && !t.archived {
		e.timers.set(t, e.now)
	}
}

// recover restores what the journal does not hold of a transaction.
func (e *Engine) recover(t *Tx) {
	t.recovered, t.decided = true, e.now
	t.voteBy = e.now.Add(t.timeout())
	t.repeatable = t.Detached && e.ids[t.ID] == t
	t.talk.told = true
	for _, b := range t.Branches {
		b.touched, b.asked = true, true
	}
	if parent := e.superiorOf(t); parent != nil {
		parent.children = append(parent.children, t)
	}
	if job := e.jobOf(t); job != nil {
		job.live[t.Attempt] = t
	}
	e.note(t, protocol.EventTakeover, "", "")
	for _, b := range t.Branches {
		if b.State == protocol.StateCommitting || b.State == protocol.StateRollingBack {
			e.note(t, protocol.EventResync, b.Agent, "repeating the decision after a takeover")
		}
	}
}

// link is the state of the one request that is outstanding at a branch or step.
type link struct {
	kind protocol.Kind
	// since is when the request was first sent, and due when to send it again.
	since, due time.Time
	repeats    int
	failures   int
	// failure is the agent's latest error. Answered says that it came after the last send.
	failure  string
	answered bool
}

func (l *link) hurry(at time.Time) {
	if l.due.After(at) {
		l.due = at
	}
}

// fail notes an error that may pass, and has the request repeated soon.
func (e *Engine) fail(t *Tx, b *Branch, reason *protocol.Reason) {
	l := &b.link
	l.failure, l.answered = reason.Message, true
	l.due = e.now.Add(backoff.Jitter(backoff.Delay(e.config.LinkTimeout/64, e.config.LinkTimeout, l.failures), t.Attempt, l.failures))
	l.failures++
	e.note(t, protocol.EventFailure, b.Agent, reason.Message)
}

// notBefore puts a try off for as long as a failure asks, up to an hour.
func (e *Engine) notBefore(due time.Time, failure *protocol.Record) time.Time {
	if asked := e.now.Add(time.Duration(min(failure.RetryAfterMillis, time.Hour.Milliseconds())) * time.Millisecond); asked.After(due) {
		return asked
	}
	return due
}

// request sees to it that the branch has been sent a record of this kind, and
// repeats it for as long as it is called and no answer comes.
func (e *Engine) request(t *Tx, b *Branch, kind protocol.Kind) {
	l := &b.link
	if l.kind != kind {
		*l = link{kind: kind, since: e.now, due: e.now.Add(e.repeatAfter(t, b, 0)), failure: l.failure}
		b.touched = true
		e.send(t, b, kind)
	} else if t.agenda.reached(e.now, l.due) {
		e.repeat(t, b)
	}
	t.agenda.reached(e.now, l.due)
}

// needsResync is false for a rollback that nobody waits for, and that its agent can presume. That is
// repeated only now and then, so that the transaction can leave memory.
func (e *Engine) needsResync(t *Tx, b *Branch) bool {
	return b.State != protocol.StateRollingBack || b.PresumeNothing || b.Forced != nil || e.rootOf(t).Wait != protocol.WaitNo
}

func (e *Engine) repeatAfter(t *Tx, b *Branch, repeats int) time.Duration {
	longest := 8 * e.config.LinkTimeout
	if !e.needsResync(t, b) {
		return longest
	}
	return backoff.Delay(e.config.LinkTimeout, longest, repeats)
}

func (e *Engine) repeat(t *Tx, b *Branch) {
	l := &b.link
	l.due = e.now.Add(e.repeatAfter(t, b, l.repeats))
	if !e.isOpen(t.gate) {
		return
	}
	l.repeats++
	if (t.Decision != "" || t.State == protocol.StateLastAgentPending) && e.needsResync(t, b) {
		if !l.answered {
			e.note(t, protocol.EventResync, b.Agent, "no answer to "+string(l.kind))
		}
		if e.now.Sub(l.since) >= 2*e.config.LinkTimeout {
			e.notifyFolded(0, protocol.Notice{
				Kind: protocol.NoticeResyncFailed, ID: t.ID, Agent: b.Agent,
				Message: "resync failed, and goes on in the background; `coord show` has the cause",
			})
		}
	}
	l.answered = false
	// The first copy waits in the stream for an agent that is away.
	if e.isOnline(b.Agent) {
		e.send(t, b, l.kind)
	}
}

func (l *link) describe() string {
	if l.failure != "" {
		return l.failure
	}
	return "no answer to " + string(l.kind)
}

func (e *Engine) send(t *Tx, b *Branch, kind protocol.Kind) {
	s := &Send{}
	s.Agent, s.Replica, s.Tied = b.Agent, b.Replica, b.Session != ""
	r := &s.Record
	r.Kind, r.BranchKey, r.ID, r.Trace, r.Repeat = kind, e.keyOf(t, b), t.ID, t.Trace, b.link.repeats
	r.Database = b.Database
	switch kind {
	case protocol.KindCall, protocol.KindPrepare, protocol.KindHandoff:
		r.Calls, r.Session, r.Done, r.BothWaves = b.Calls, b.Session, b.Done, t.Options.BothWaves
		if t.Conversation && kind == protocol.KindCall {
			r.Calls = []protocol.Invocation{e.invocation(b.Agent, t.talk.pending.Op, t.talk.pending.Args, nil)}
		} else if b.Session != "" && !t.Conversation {
			r.Calls = nil
		}
		r.LockWaitMillis = e.lockWait(t).Milliseconds()
		r.TimeoutMillis = max(t.voteBy.Sub(e.now), e.config.LinkTimeout).Milliseconds()
		r.Peers = e.peersOf(t, b)
	default:
		if b.Stateless {
			r.Calls = withResults(b.Calls, b)
		}
		// The replica may be alive and yet cut off from its database.
		if b.link.repeats%2 == 1 && !s.Tied {
			s.Replica = ""
		}
	}
	if !s.Tied {
		s.Replica = cmp.Or(e.route(b.Agent, r), s.Replica)
	}
	e.emit(t.gate, s)
}

// peersOf names the attempt's other branches in their order, and then the rest of its tree.
func (e *Engine) peersOf(t *Tx, b *Branch) (peers []string) {
	for _, peer := range t.Branches {
		if peer != b && !peer.publishes() {
			peers = append(peers, peer.Agent)
		}
	}
	if t.Superior == nil && len(t.children) == 0 {
		return peers
	}
	for _, peer := range e.branchResults(e.rootOf(t)) {
		if peer.Agent != b.Agent && peer.Agent != protocol.Publisher && !slices.Contains(peers, peer.Agent) {
			peers = append(peers, peer.Agent)
		}
	}
	return peers
}

func withResults(calls []protocol.Invocation, b *Branch) []protocol.Invocation {
	out := make([]protocol.Invocation, len(calls))
	for i, call := range calls {
		out[i] = call
		if i < len(b.Results) {
			out[i].Result = b.Results[i]
		}
	}
	return out
}
