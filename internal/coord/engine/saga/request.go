package saga

import (
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// mustSend reports whether to send the task's request now: for the first time, or again as no answer has come. It records
// the request as outstanding, and wakes the saga when the next copy is due.
func (t *task) mustSend(kind protocol.Kind) bool {
	s := t.saga
	if t.request.Kind == "" {
		if !s.reachedOrWake(t.NextTry) || !t.enterWindow(kind) {
			return false
		}
		t.request = t.k.NewRequest(kind)
		s.timer.WakeBy(t.request.Due)
		return true
	}
	if !s.timer.ReachedOrWake(t.request.Due) {
		return false
	}
	t.k.Postpone(&t.request)
	s.timer.WakeBy(t.request.Due)
	if !t.k.IsDurable(s.gate) || !t.k.IsOnline(t.plan().Agent) {
		return false
	}
	t.request.Repeats++
	return true
}

// newSend makes the record of the outstanding request, with the fields that all kinds of request have.
func (t *task) newSend() *kernel.Send {
	s := t.saga
	return &kernel.Send{Agent: t.plan().Agent, Step: t.plan().Name, Record: protocol.Record{
		Kind: t.request.Kind, BranchKey: t.k.Key(s.attempt, t.branchName()), Database: t.Database,
		ID: s.ID, Trace: s.Trace, Repeat: t.request.Repeats,
	}}
}

// retryNow skips the delay before the next try, or before the next copy of the outstanding request.
func (t *task) retryNow() {
	t.NextTry = time.Time{}
	t.request.Hurry(t.k.Now)
	t.markChanged()
}

// Receive handles an agent's answer about a step or the function.
func (s *Saga) Receive(agent string, r *protocol.Record) {
	t := s.taskOf(r.Branch)
	if t == nil || s.archived || t.plan().Agent != agent || t.branchName() != r.Branch || !s.takeRoom(r) {
		return
	}
	if st := s.stepAt(t.Index); st != nil {
		st.kind.receive(st, r)
	} else {
		s.function.receive(r)
	}
	s.advance()
}

// branchName names the task's marker and records. Each round has a name of its own. A name has at most 12 characters.
func (t *task) branchName() string {
	name, base := "s"+strconv.Itoa(t.Index), 10
	if t.Turn > 0 {
		name, base = keyOf(t.plan().Name), 36
	}
	if t.Round > 0 {
		name += "." + strconv.FormatInt(int64(t.Round), base)
	}
	return name
}

// taskOf returns the task that has, or had in another round, this branch name. It returns nil if there is none.
func (s *Saga) taskOf(branch string) *task {
	if index, ok := indexIn(branch, len(s.Plan)); ok {
		return s.taskAt(index)
	}
	key, _, _ := strings.Cut(branch, ".")
	if s.function == nil || s.function.stepsByKey[key] == nil {
		return nil
	}
	return &s.function.stepsByKey[key].task
}

// indexIn returns the index in a branch name, if the name has an index below the limit.
func indexIn(branch string, limit int) (int, bool) {
	number, _, _ := strings.Cut(branch, ".")
	index, err := strconv.Atoi(strings.TrimPrefix(number, "s"))
	return index, err == nil && index >= 0 && index < limit
}
