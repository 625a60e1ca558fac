package format

import (
	"container/heap"
)

// Subject identifies what a whole entry describes: an attempt, a job, or the history. A whole entry replaces all
// earlier entries of its subject.
type Subject struct {
	Kind EntryKind
	Name string
}

// Live tracks the position in a journal of the last whole entry of each unfinished subject. A replay that starts
// at the oldest of those entries rebuilds the whole state. So by rewriting the oldest entries at the end, a few at
// a time, an owner can trim the journal with little free space. The zero value tracks an empty journal.
type Live struct {
	bySubject map[Subject]*place
	places    places
	// bytes is the size of the tracked entries, and total is the size of all entries that were added.
	bytes, total int64
}

type place struct {
	Subject
	sequence uint64
	// offset is the number of bytes that were added before the entry.
	offset, size int64
	job          string
	index        int
}

// Add records the journal's next entry, whose encoding has size bytes.
func (l *Live) Add(entry *Entry, sequence uint64, size int) {
	at := place{sequence: sequence, offset: l.total, size: int64(size)}
	l.total += at.size
	switch {
	case entry.Kind == EntryClaim:
		l.ensure(Subject{Kind: EntryHistory}, at)
	case entry.History != nil:
		l.put(Subject{Kind: EntryHistory}, at)
	case entry.Job != nil:
		l.put(Subject{EntryJob, entry.Job.Name}, at)
	case entry.Tx != nil:
		if entry.Tx.Job != nil {
			// A job's progress is derived from the entries of its members.
			l.ensure(Subject{EntryJob, entry.Tx.Job.Name}, at)
		}
		l.put(Subject{EntryTx, entry.Tx.Attempt}, at)
	case entry.Saga != nil && entry.Saga.Start != nil:
		if job := entry.Saga.Start.Job; job != nil {
			l.ensure(Subject{EntryJob, job.Name}, at)
			at.job = job.Name
		}
		l.put(Subject{EntrySaga, entry.Saga.Attempt}, at)
	case entry.Saga != nil && entry.Saga.Added != nil:
		if start := l.bySubject[Subject{EntrySaga, entry.Saga.Attempt}]; start != nil {
			start.size += at.size
			l.bytes += at.size
		}
	case entry.Finished != nil:
		l.remove(Subject{EntryTx, entry.Finished.Result.Attempt})
		if saga := l.remove(Subject{EntrySaga, entry.Finished.Result.Attempt}); saga != nil && saga.job != "" {
			// The saga's completion counts towards the job's progress only in a replay that has seen the saga's
			// start.
			if job := l.bySubject[Subject{EntryJob, saga.job}]; saga.offset < job.offset {
				job.sequence, job.offset = saga.sequence, saga.offset
				heap.Fix(&l.places, job.index)
			}
		}
	}
}

func (l *Live) ensure(subject Subject, at place) {
	if l.bySubject[subject] == nil {
		l.put(subject, at)
	}
}

func (l *Live) put(subject Subject, at place) {
	l.remove(subject)
	if l.bySubject == nil {
		l.bySubject = map[Subject]*place{}
	}
	at.Subject = subject
	l.bySubject[subject] = &at
	l.bytes += at.size
	heap.Push(&l.places, &at)
}

func (l *Live) remove(subject Subject) *place {
	at := l.bySubject[subject]
	if at != nil {
		delete(l.bySubject, subject)
		heap.Remove(&l.places, at.index)
		l.bytes -= at.size
	}
	return at
}

// From returns the sequence at which a replay must start.
func (l *Live) From() uint64 {
	if len(l.places) == 0 {
		return 1
	}
	return l.places[0].sequence
}

// Bytes returns the total size of the tracked entries.
func (l *Live) Bytes() int64 { return l.bytes }

// Offset returns the number of bytes before the entry at which a replay must start. A claim must have been added
// first.
func (l *Live) Offset() int64 { return l.places[0].offset }

// Overdue returns the subjects to rewrite, oldest first, up to about budget bytes. A subject is overdue if its
// entry's sequence is less than below. If slack is positive, a subject is also overdue if a replay from its entry
// would read more than slack bytes, and more than four times the size of the tracked entries.
func (l *Live) Overdue(below uint64, slack, budget int64) (subjects []Subject) {
	var taken []*place
	for len(l.places) > 0 && budget > 0 {
		at := l.places[0]
		if at.sequence >= below && (slack <= 0 || l.total-at.offset <= max(slack, 4*l.bytes)) {
			break
		}
		heap.Pop(&l.places)
		taken = append(taken, at)
		subjects = append(subjects, at.Subject)
		budget -= at.size
	}
	for _, at := range taken {
		heap.Push(&l.places, at)
	}
	return subjects
}

// places is a heap, oldest first.
type places []*place

func (h *places) Len() int           { return len(*h) }
func (h *places) Less(i, j int) bool { return (*h)[i].offset < (*h)[j].offset }

func (h *places) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].index, s[j].index = i, j
}

func (h *places) Push(x any) {
	at := x.(*place) //nolint:forcetypeassert // Only Live pushes.
	at.index = len(*h)
	*h = append(*h, at)
}

func (h *places) Pop() any {
	last := len(*h) - 1
	at := (*h)[last]
	(*h)[last], *h = nil, (*h)[:last]
	return at
}
