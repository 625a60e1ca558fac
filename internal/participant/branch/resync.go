package branch

import (
	"maps"
	"slices"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// openTimeout is for how many link timeouts an unprepared branch keeps its locks without hearing from the
// coordinator, unless its transaction's timeout is longer. An unprepared branch may always roll back by itself.
const openTimeout = 5

// Tick asks about the branches that have waited long enough.
func (m *Machine) Tick(now time.Time) {
	for _, key := range m.keys(func(s *state) bool { return s.running == nil && !s.due.After(now) }) {
		s := m.branches[key]
		if s.holds == Open && now.Sub(s.heard) >= max(openTimeout*m.linkTimeout, s.timeout) {
			m.local(key, &protocol.Record{Kind: KindExpire})
			continue
		}
		s.due = now.Add(backoff.Delay(m.linkTimeout/4, 2*m.linkTimeout, s.unanswered))
		s.unanswered++
		m.out.Send = append(m.out.Send, protocol.Record{
			Kind: protocol.KindResync, BranchKey: key, ID: s.id, Trace: s.trace, Replica: m.replica,
			Position: m.seen.furthest(key), Session: s.session, Peers: s.peers, Forced: s.forced,
		})
	}
}

// Hurry makes the next Tick ask about every branch. Call it when a shard has a new owner.
func (m *Machine) Hurry(now time.Time) {
	for _, s := range m.branches {
		s.due, s.unanswered = now, 0
	}
}

func (m *Machine) local(key protocol.BranchKey, task *protocol.Record) {
	s := m.branches[key]
	if s == nil {
		s = &state{holds: Nothing}
		m.branches[key] = s
	}
	task.BranchKey = key
	m.enqueue(s, task)
	m.next(key, s)
}

// Scanned tells the machine what the resource holds open: the prepared branches with their peers, and the forced
// branches. After the first scan, this replica asks about all of them. After later scans, it leaves a branch to
// the replica that prepared it, unless the branch is still there at the next scan.
func (m *Machine) Scanned(now time.Time, prepared map[protocol.BranchKey][]string, forced []protocol.BranchKey) {
	// No decision will come for a branch that has ended in another deployment, or by hand.
	maps.DeleteFunc(m.branches, func(key protocol.BranchKey, s *state) bool {
		_, listed := prepared[key]
		return !listed && s.holds == Prepared && s.running == nil && s.pending && (s.alarmed || !s.own)
	})
	first := m.suspects == nil
	suspects := map[protocol.BranchKey]bool{}
	for key, peers := range prepared {
		s := m.branches[key]
		switch {
		case s != nil && s.holds != Nothing:
		case s == nil && (first || m.suspects[key]):
			m.branches[key] = &state{holds: Prepared, peers: peers, heard: now, due: now}
		default:
			suspects[key] = true
		}
	}
	m.suspects = suspects
	for _, key := range forced {
		if s := m.branches[key]; s == nil || s.holds != Forced {
			m.local(key, &protocol.Record{Kind: KindForce})
		}
	}
}

// Drain refuses new work from now on, and rolls back the branches that are open.
func (m *Machine) Drain() {
	m.draining = true
	for _, key := range m.keys(func(s *state) bool { return s.holds == Open && s.running == nil }) {
		m.local(key, &protocol.Record{Kind: KindExpire})
	}
}

// InDoubt lists the branches that this replica has prepared.
func (m *Machine) InDoubt() []protocol.BranchKey {
	return m.keys(func(s *state) bool { return s.own && s.holds == Prepared })
}

// Force forces a decision on a prepared branch.
func (m *Machine) Force(key protocol.BranchKey, forced protocol.Forced) {
	m.local(key, &protocol.Record{Kind: KindForce, Forced: &forced})
}

// Busy reports whether a task is running, or this replica holds work of its own.
func (m *Machine) Busy() bool {
	for _, s := range m.branches {
		if s.running != nil || s.holds == Open || (s.own && s.holds == Prepared) {
			return true
		}
	}
	return false
}

// Counts returns the number of branches at work and in doubt, and the age of the
// oldest attempt in doubt.
func (m *Machine) Counts(now time.Time) (working, inDoubt int, oldest time.Duration) {
	for key, s := range m.branches {
		switch {
		case s.holds == Prepared:
			inDoubt++
			oldest = max(oldest, now.Sub(startOf(key.Attempt, now)))
		case s.running != nil || s.holds == Open:
			working++
		}
	}
	return working, inDoubt, oldest
}

func startOf(attempt string, otherwise time.Time) time.Time {
	id, err := uuid.Parse(attempt)
	if err != nil {
		return otherwise
	}
	return time.Unix(id.Time().UnixTime())
}

// Saw adds a position that the resource has stored.
func (m *Machine) Saw(sighting protocol.Sighting) { m.seen.add(sighting) }

// Seen lists the furthest positions that this replica has seen.
func (m *Machine) Seen() []protocol.Sighting { return slices.Clone(m.seen) }

// sightings holds the furthest position under each of a shard's latest claims. One position for each shard would
// not be enough, because a restored journal may grow past it.
type sightings []protocol.Sighting

const epochsPerShard = 4

func (s *sightings) add(seen protocol.Sighting) {
	if seen.Epoch == "" {
		return
	}
	count, oldest := 0, 0
	for i := len(*s) - 1; i >= 0; i-- {
		known := &(*s)[i]
		if known.Shard != seen.Shard || known.Journal != seen.Journal {
			continue
		}
		if known.Epoch == seen.Epoch {
			known.Sequence = max(known.Sequence, seen.Sequence)
			return
		}
		count, oldest = count+1, i
	}
	if count >= epochsPerShard {
		*s = slices.Delete(*s, oldest, oldest+1)
	}
	*s = append(*s, seen)
}

func (s *sightings) furthest(key protocol.BranchKey) protocol.Position {
	var position protocol.Position
	for _, known := range *s {
		if known.Journal == key.Journal && known.Shard == key.Shard && known.Sequence > position.Sequence {
			position = known.Position
		}
	}
	return position
}
