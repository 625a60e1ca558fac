package archive

import (
	"bytes"
	"slices"
	"strings"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Query asks for up to Limit of the newest results of ids whose attempts lie between From and Below. Below is
// exclusive.
type Query struct {
	From, Below string
	Limit       int
	Outcome     protocol.Outcome
	IDPrefix    string
	Terms       []format.Term
}

// search keeps the newest attempts that it has found, newest first.
type search struct {
	Query
	archive     *Archive
	from, below uuid.UUID
	attempts    []uuid.UUID
	items       map[uuid.UUID]item
}

// List answers a query. Terms are matched by their hashes, so the caller must check the results that it reads.
func (a *Archive) List(q Query) ([]kernel.Pointer, error) {
	s := &search{Query: q, archive: a, items: map[uuid.UUID]item{}}
	var err error
	if s.below, err = uuid.Parse(q.Below); err != nil {
		return nil, protocol.Errorf(protocol.CodeInvalid, "", "the cursor %.40q is not one that a list gave", q.Below)
	}
	s.from, _ = uuid.Parse(q.From)
	a.mu.Lock()
	for _, b := range [...]*batch{a.fresh, a.sealed} {
		if b != nil {
			s.inBatch(b)
		}
	}
	a.mu.Unlock()
	a.files.RLock()
	defer a.files.RUnlock()
	for _, file := range slices.Backward(a.segments) {
		if err := guarded(func() error { return file.db.View(s.inFile) }); err != nil {
			return nil, a.fail(err)
		}
	}
	pointers := make([]kernel.Pointer, len(s.attempts))
	for i, attempt := range s.attempts {
		pointers[i] = s.items[attempt].pointer(attempt)
	}
	return pointers, nil
}

// wants reports whether the attempt is within the bounds. The lower bound rises once the page is full.
func (s *search) wants(attempt []byte) bool {
	return bytes.Compare(attempt, s.from[:]) > 0 && bytes.Compare(attempt, s.below[:]) < 0
}

func (s *search) offer(attempt uuid.UUID, it item) {
	i, known := slices.BinarySearchFunc(s.attempts, attempt, func(x, y uuid.UUID) int { return compare(y, x) })
	if known || !it.named() || !s.archive.retains(it) || (s.Outcome != "" && it.outcome() != s.Outcome) {
		return
	}
	s.attempts = slices.Insert(s.attempts, i, attempt)
	s.items[attempt] = it
	if len(s.attempts) > s.Limit {
		delete(s.items, s.attempts[s.Limit])
		s.attempts = s.attempts[:s.Limit]
	}
	if len(s.attempts) == s.Limit {
		s.from = s.attempts[s.Limit-1]
	}
}

func (s *search) inBatch(b *batch) {
	hits := map[uuid.UUID]int{}
	for _, term := range s.Terms {
		for _, attempt := range b.terms[term] {
			hits[attempt]++
		}
	}
	for id, attempt := range b.ids {
		if s.wants(attempt[:]) && hits[attempt] >= len(s.Terms) && strings.HasPrefix(id, s.IDPrefix) {
			s.offer(attempt, b.attempts[attempt])
		}
	}
}

func (s *search) inFile(tx *bbolt.Tx) error {
	attempts := tx.Bucket(attemptBucket)
	if attempts == nil {
		return nil
	}
	terms := make([]*postings, len(s.Terms))
	for i, term := range s.Terms {
		terms[i] = postingsOf(tx, term)
	}
	prefix := []byte(s.IDPrefix)
	try := func(attempt uuid.UUID) {
		if slices.ContainsFunc(terms, func(p *postings) bool { return !p.has(attempt) }) {
			return
		}
		if value := attempts.Get(attempt[:]); bytes.HasPrefix(value[len(item{}):], prefix) {
			s.offer(attempt, item(value))
		}
	}
	// Either of two walks would find every result. One goes back through time, and is short if many ids have the
	// prefix. The other goes through the ids that have the prefix, and is short if few do. They take turns until
	// either ends.
	before := s.inTime(tx)
	ids := tx.Bucket(idBucket).Cursor()
	id, attemptOfID := seekBefore(ids, []byte(s.IDPrefix+"\xff"))
	for attempt := before(s.below); s.wants(attempt[:]); attempt = before(attempt) {
		try(attempt)
		if len(prefix) == 0 {
			continue
		}
		if !bytes.HasPrefix(id, prefix) {
			break
		}
		if s.wants(attemptOfID) {
			try(uuid.UUID(attemptOfID))
		}
		id, attemptOfID = ids.Prev()
	}
	return nil
}

// inTime returns a function that finds the highest attempt below its argument, or uuid.Nil. If the query has
// terms, the function finds only attempts that have the first term.
func (s *search) inTime(tx *bbolt.Tx) func(below uuid.UUID) uuid.UUID {
	if len(s.Terms) > 0 {
		return postingsOf(tx, s.Terms[0]).before
	}
	cursor := tx.Bucket(attemptBucket).Cursor()
	return func(below uuid.UUID) (attempt uuid.UUID) {
		key, _ := seekBefore(cursor, below[:])
		copy(attempt[:], key)
		return attempt
	}
}
