package twophase

import (
	"cmp"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// link is the one request that is outstanding at a branch, with the errors that the agent has returned.
type link struct {
	kernel.Request
	failures int
	// failure is the agent's latest error. answered says that the error came after the latest copy was sent.
	failure  string
	answered bool
}

func (l *link) describe() string {
	if l.failure != "" {
		return l.failure
	}
	return "no answer to " + string(l.Kind)
}

// fail records an error that may be temporary, and schedules an early repeat of the request.
func (b *Branch) fail(t *Tx, reason *protocol.Reason) {
	l := &b.link
	l.failure, l.answered = reason.Message, true
	l.Due = t.k.Now.Add(backoff.Jitter(backoff.Delay(t.k.Config.LinkTimeout/64, t.k.Config.LinkTimeout, l.failures), t.Attempt, l.failures))
	l.failures++
	t.note(protocol.EventFailure, b.Agent, reason.Message)
}

// request sends the branch a record of this kind, unless such a request is already outstanding. In that case it repeats
// the record if a repeat is due. The repeats go on only for as long as request is called.
func (b *Branch) request(t *Tx, kind protocol.Kind) {
	l := &b.link
	if l.Kind != kind {
		*l = link{Request: t.k.NewRequest(kind), failure: l.failure}
		b.postpone(t)
		b.contact = max(b.contact, sent)
		b.send(t, kind)
	} else if t.timer.ReachedOrWake(l.Due) {
		b.repeat(t)
	}
	t.timer.WakeBy(l.Due)
}

// needsResync reports whether the branch's request must be repeated at the usual rate. It returns false for a rollback
// that nobody waits for and that the agent can presume. Such a rollback is repeated only rarely, just so that the
// transaction can leave memory.
func (b *Branch) needsResync(t *Tx) bool {
	return b.State != protocol.StateRollingBack || b.PresumeNothing || b.Forced != nil || t.root().Wait != protocol.WaitNo
}

// postpone sets the time of the request's next copy.
func (b *Branch) postpone(t *Tx) {
	if b.needsResync(t) {
		t.k.Postpone(&b.link.Request)
	} else {
		t.k.PostponeLongest(&b.link.Request)
	}
}

func (b *Branch) repeat(t *Tx) {
	l := &b.link
	b.postpone(t)
	if !t.k.IsDurable(t.gate) {
		return
	}
	l.Repeats++
	if (t.Decision != "" || t.State == protocol.StateLastAgentPending) && b.needsResync(t) {
		if !l.answered {
			t.note(protocol.EventResync, b.Agent, "no answer to "+string(l.Kind))
		}
		if t.k.Now.Sub(l.Since) >= 2*t.k.Config.LinkTimeout {
			t.k.NotifyFolded(kernel.Open, protocol.Notice{
				TraceID: kernel.TraceID(t.Trace), Kind: protocol.NoticeResyncFailed, ID: t.ID, Agent: b.Agent,
				Message: "resync failed, and goes on in the background; `coord show` has the cause",
			})
		}
	}
	l.answered = false
	// An agent that is offline needs no repeat, as the first copy waits in its stream.
	if t.k.IsOnline(b.Agent) {
		b.send(t, l.Kind)
	}
}

func (b *Branch) send(t *Tx, kind protocol.Kind) {
	s := &kernel.Send{}
	s.Agent, s.Replica, s.Tied = b.Agent, b.Replica, b.Session != ""
	r := &s.Record
	r.Kind, r.BranchKey, r.ID, r.Trace, r.Repeat = kind, b.key(t), t.ID, t.Trace, b.link.Repeats
	r.Database = b.Database
	switch kind {
	case protocol.KindCall, protocol.KindPrepare, protocol.KindHandoff:
		r.Calls, r.Session, r.Done, r.BothWaves = b.Calls, b.Session, b.Done, t.Options.BothWaves
		if t.converses() && kind == protocol.KindCall {
			r.Calls = []protocol.Invocation{t.k.Invocation(b.Agent, t.conversation.pending.Op, t.conversation.pending.Args, nil)}
		} else if b.Session != "" && !t.converses() {
			r.Calls = nil
		}
		r.LockWaitMillis = t.lockWait().Milliseconds()
		r.TimeoutMillis = max(t.voteBy.Sub(t.k.Now), t.k.Config.LinkTimeout).Milliseconds()
		r.Peers = t.peersOf(b)
	default:
		if b.Stateless {
			r.Calls = withResults(b.Calls, b)
		}
		// Let any replica take every second repeat, as the branch's replica may be alive but cut off from its database.
		if b.link.Repeats%2 == 1 && !s.Tied {
			s.Replica = ""
		}
	}
	if !s.Tied {
		s.Replica = cmp.Or(t.k.Route(b.Agent, r), s.Replica)
	}
	t.k.Emit(t.gate, s)
}

// peersOf returns the agents of the attempt's other branches, in order, followed by the other agents of the attempt's
// tree.
func (t *Tx) peersOf(b *Branch) (peers []string) {
	for _, peer := range t.Branches {
		if peer != b && !peer.publishes() {
			peers = append(peers, peer.Agent)
		}
	}
	if t.Superior == nil && len(t.children) == 0 {
		return peers
	}
	for _, peer := range t.root().branchResults(false) {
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
