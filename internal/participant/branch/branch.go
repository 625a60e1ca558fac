// Package branch is the state machine of an agent's branches. It has no goroutine,
// clock or network: records, finished tasks and ticks go in, and tasks and records
// come out.
//
// The machine runs one task at a time for each branch, drops duplicates of the running task, and asks the
// coordinator about every branch that stays open. Package work defines what a task does at the resource. A
// branch's state is what the branch holds at the resource:
//
//	nothing ---call--> open ---call--> open
//	nothing or open ---prepare, and a yes vote--> prepared ---commit or rollback--> nothing
//	nothing or open ---a no or read-only vote, a handoff, a step--> nothing
//	open ---rollback, or a long silence--> nothing
//	prepared ---an operator, or on_end--> forced ---the coordinator has noted it--> nothing
//
// Only the resource stores that state. A new replica scans the resource to rebuild it.
//
// A driver has these duties:
//
//  1. Pass a first scan of the resource to [Machine.Scanned] before any record, and further ones now and then.
//  2. Pass records to [Machine.Receive]. Call [Machine.Tick] often, and [Machine.Hurry] for a new owner.
//  3. After each input, call [Machine.Take]. Start and cancel its tasks, and send its records.
//  4. End each task with [Machine.Done].
//  5. Tell the coordinators what [Machine.Seen] returns.
//  6. To stop, call [Machine.Drain], and go on while [Machine.Busy] reports true.
package branch

import (
	"cmp"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// The kinds of task that no coordinator asks for.
const (
	// KindExpire rolls back an open branch.
	KindExpire protocol.Kind = "expire"
	// KindForce forces Record.Forced on a prepared branch, or completes a forced decision
	// that the resource has stored.
	KindForce protocol.Kind = "force"
)

// Holding is what a branch keeps open at the resource.
type Holding int

// The values of Holding.
const (
	// Unchanged, in a Report, says that the task did not alter what is held.
	Unchanged Holding = iota
	Nothing
	// Open is a local transaction that awaits further calls.
	Open
	Prepared
	// Forced is a forced decision that the coordinator has yet to note.
	Forced
)

// Report is the result of a task.
type Report struct {
	// Reply is sent to the coordinator, unless its kind is empty.
	Reply protocol.Record
	Holds Holding
	// Forced is set when Holds is Forced.
	Forced *protocol.Forced
	// Cause says why a task failed, for the log. Unlike the reply's reason, it quotes no argument.
	Cause string
}

// Output is what inputs have produced. Its slices are valid until the next input.
type Output struct {
	// Start has tasks to run. Each ends with a call of Machine.Done.
	Start []*protocol.Record
	// Cancel has running tasks whose work is no longer wanted.
	Cancel []*protocol.Record
	Send   []protocol.Record
	// Alarms are coordinators' answers that a branch belongs to another journal.
	Alarms []*protocol.Record
}

// Machine is the state of one replica. It is not safe for concurrent use.
type Machine struct {
	replica     string
	linkTimeout time.Duration
	branches    map[protocol.BranchKey]*state
	// suspects holds the branches that the last scan found prepared, and that this replica did not prepare.
	suspects map[protocol.BranchKey]bool
	seen     sightings
	draining bool
	out      Output
}

type state struct {
	id      string
	trace   protocol.Trace
	running *protocol.Record
	queue   []*protocol.Record
	holds   Holding
	// own says that this replica did the work.
	own     bool
	session string
	peers   []string
	// copies has the bits of the duplicate requests that the running task also answers.
	copies uint32
	vote   yesVote
	forced *protocol.Forced
	// timeout is that of the latest work.
	timeout time.Duration
	// heard is when the coordinator last sent a record about the branch, and due is when to ask the coordinator
	// next.
	heard, due time.Time
	unanswered int
	// pending says that the coordinator has answered that it has no decision yet. alarmed says that it has
	// reported a journal mismatch, so no decision will come.
	pending, alarmed bool
}

// yesVote holds what is needed to repeat a yes vote.
type yesVote struct {
	cast, reliable bool
	results        []json.RawMessage
	subordinate    string
}

// maxBranches bounds what a replica keeps. Work beyond it is dropped, and the
// coordinator sends it again.
const maxBranches = 50_000

// New makes the machine of a replica.
func New(replica string, linkTimeout time.Duration) *Machine {
	return &Machine{replica: replica, linkTimeout: linkTimeout, branches: map[protocol.BranchKey]*state{}}
}

// Take returns and clears the output.
func (m *Machine) Take() Output {
	out := m.out
	m.out = Output{Start: out.Start[:0], Cancel: out.Cancel[:0], Send: out.Send[:0]}
	return out
}

// IsWork reports whether a record runs operations, as opposed to finishing them.
func IsWork(kind protocol.Kind) bool {
	return kind == protocol.KindCall || kind == protocol.KindPrepare || kind == protocol.KindHandoff || kind == protocol.KindStep
}

// Receive handles a record from a coordinator.
func (m *Machine) Receive(now time.Time, r *protocol.Record) {
	m.seen.add(protocol.Sighting{Journal: r.Journal, Shard: r.Shard, Position: r.Position})
	s := m.branches[r.BranchKey]
	switch {
	case r.Kind == protocol.KindPending:
		if s != nil {
			m.pending(now, s, r)
		}
		return
	case s != nil:
	case IsWork(r.Kind) && len(m.branches) >= maxBranches:
		return
	default:
		s = &state{holds: Nothing}
		m.branches[r.BranchKey] = s
	}
	s.id = cmp.Or(r.ID, s.id)
	s.heard = now
	if IsWork(r.Kind) || s.trace.Traceparent == "" {
		s.trace = r.Trace
	}
	if IsWork(r.Kind) {
		s.timeout = time.Duration(min(r.TimeoutMillis, protocol.MaxTimeout.Milliseconds())) * time.Millisecond
	}
	if len(r.Peers) > 0 {
		s.peers = r.Peers
	}
	m.enqueue(s, r)
	m.next(r.BranchKey, s)
}

func (m *Machine) pending(now time.Time, s *state, r *protocol.Record) {
	s.heard, s.unanswered, s.due, s.pending = now, 0, now.Add(m.linkTimeout), true
	if r.Reason != nil && !s.alarmed {
		s.alarmed = true
		m.out.Alarms = append(m.out.Alarms, r)
	}
}

func (m *Machine) enqueue(s *state, r *protocol.Record) {
	same := func(other *protocol.Record) bool { return other.Kind == r.Kind && other.Done == r.Done }
	if s.running != nil && same(s.running) {
		s.copies |= r.Copies
		return
	}
	if i := slices.IndexFunc(s.queue, same); i >= 0 {
		s.queue[i].Copies |= r.Copies
		return
	}
	if r.Kind == protocol.KindRollback || r.Kind == protocol.KindCompensate {
		s.queue = slices.DeleteFunc(s.queue, func(other *protocol.Record) bool { return IsWork(other.Kind) })
		if s.running != nil && IsWork(s.running.Kind) {
			m.out.Cancel = append(m.out.Cancel, s.running)
		}
	}
	s.queue = append(s.queue, r)
}

// next starts the branch's next task, or forgets a branch that needs nothing more.
func (m *Machine) next(key protocol.BranchKey, s *state) {
	for s.running == nil && len(s.queue) > 0 {
		r := s.queue[0]
		s.queue = slices.Delete(s.queue, 0, 1)
		switch {
		case IsWork(r.Kind) && s.holds == Prepared && s.vote.cast:
			m.reply(r, &protocol.Record{
				Kind: protocol.KindVote, Vote: protocol.VoteYes,
				Results: s.vote.results, Reliable: s.vote.reliable, Subordinate: s.vote.subordinate,
			})
		case IsWork(r.Kind) && m.draining && s.holds != Open:
			m.reply(r, &protocol.Record{
				Kind: protocol.KindFailure, NoEffect: true,
				Reason: &protocol.Reason{Code: protocol.ReasonFailed, Message: "the replica is stopping"},
			})
		default:
			s.running, s.copies = r, 0
			m.out.Start = append(m.out.Start, r)
		}
	}
	if s.running == nil && s.holds == Nothing {
		delete(m.branches, key)
	}
}

// Done handles the end of a branch's task, and drops the machine's last pointer to the task.
func (m *Machine) Done(now time.Time, key protocol.BranchKey, report Report) {
	s := m.branches[key]
	task := s.running
	s.running = nil
	if report.Holds != Unchanged {
		s.holds, s.forced, s.vote, s.session = report.Holds, report.Forced, yesVote{}, ""
		s.own = s.own || IsWork(task.Kind)
		s.heard, s.unanswered, s.due = now, 0, now.Add(m.linkTimeout)
	}
	switch report.Holds {
	case Open:
		s.session = report.Reply.Session
	case Prepared:
		if report.Reply.Vote == protocol.VoteYes {
			s.vote = yesVote{
				cast: true, reliable: report.Reply.Reliable,
				results: report.Reply.Results, subordinate: report.Reply.Subordinate,
			}
		}
	case Forced:
		if report.Reply.Forced == nil {
			s.due = now
		}
	}
	if report.Reply.Kind != "" {
		report.Reply.Copies = s.copies
		m.reply(task, &report.Reply)
	}
	m.next(key, s)
}

func (m *Machine) reply(request, reply *protocol.Record) {
	reply.BranchKey, reply.Answers, reply.Replica, reply.Redelivered = request.BranchKey, request.Kind, m.replica, request.Redelivered
	reply.Copies |= request.Copies
	if reply.Kind == protocol.KindAck && request.Kind != protocol.KindCommit {
		reply.ID = request.ID
	}
	m.out.Send = append(m.out.Send, *reply)
}

// keys lists the branches that pass the test, in an order that a simulation can repeat.
func (m *Machine) keys(keep func(*state) bool) []protocol.BranchKey {
	keys := slices.DeleteFunc(slices.Collect(maps.Keys(m.branches)), func(key protocol.BranchKey) bool { return !keep(m.branches[key]) })
	slices.SortFunc(keys, func(a, b protocol.BranchKey) int {
		return cmp.Or(cmp.Compare(a.Attempt, b.Attempt), cmp.Compare(a.Branch, b.Branch))
	})
	return keys
}
