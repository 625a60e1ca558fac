package archive

import (
	"bytes"
	"crypto/sha256"
	"slices"

	"github.com/google/uuid"
	"go.etcd.io/bbolt"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
)

// The attempts of a term are stored in runs. A run holds the attempts of one write that began in the same tick,
// which is about a quarter of a second. So a term that most attempts have costs only a few keys a second. A run's
// key is the term's hash followed by its first attempt, and its value holds the other attempts.
const (
	hashBytes = 8
	tickBytes = 5
)

func compare(x, y uuid.UUID) int { return bytes.Compare(x[:], y[:]) }

func hashOf(term format.Term) []byte {
	sum := sha256.Sum256(append([]byte{term.Kind}, term.Text...))
	return sum[:hashBytes:hashBytes]
}

func (b *batch) putTerms(bucket *bbolt.Bucket) error {
	type run struct{ key, value []byte }
	runs := make([]run, 0, len(b.terms))
	for term, attempts := range b.terms {
		// Searches may be reading the batch.
		hash, attempts := hashOf(term), slices.Clone(attempts)
		slices.SortFunc(attempts, compare)
		for i, attempt := range attempts {
			if i > 0 && bytes.Equal(attempt[:tickBytes], attempts[i-1][:tickBytes]) {
				runs[len(runs)-1].value = append(runs[len(runs)-1].value, attempt[tickBytes:]...)
			} else {
				runs = append(runs, run{key: append(hash, attempt[:]...)})
			}
		}
	}
	slices.SortFunc(runs, func(x, y run) int { return bytes.Compare(x.key, y.key) })
	for _, r := range runs {
		if err := bucket.Put(r.key, r.value); err != nil {
			return err
		}
	}
	return nil
}

// postings reads the attempts of one term in one file.
type postings struct {
	cursor *bbolt.Cursor
	hash   []byte
	// tick is the tick that was read last, and attempts holds its attempts in order.
	tick     [tickBytes]byte
	attempts []uuid.UUID
}

func postingsOf(tx *bbolt.Tx, term format.Term) *postings {
	return &postings{cursor: tx.Bucket(termBucket).Cursor(), hash: hashOf(term)}
}

func (p *postings) read(tick [tickBytes]byte) {
	if p.attempts != nil && p.tick == tick {
		return
	}
	p.tick, p.attempts = tick, []uuid.UUID{}
	prefix := append(p.hash, tick[:]...) //nolint:gocritic // The hash has no spare room.
	for key, value := p.cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = p.cursor.Next() {
		attempt := uuid.UUID(key[hashBytes:])
		p.attempts = append(p.attempts, attempt)
		for rest := range slices.Chunk(value, len(attempt)-tickBytes) {
			copy(attempt[tickBytes:], rest)
			p.attempts = append(p.attempts, attempt)
		}
	}
	slices.SortFunc(p.attempts, compare)
}

func (p *postings) has(attempt uuid.UUID) bool {
	p.read([tickBytes]byte(attempt[:]))
	_, found := slices.BinarySearchFunc(p.attempts, attempt, compare)
	return found
}

// before returns the highest attempt that is less than below, or uuid.Nil.
func (p *postings) before(below uuid.UUID) uuid.UUID {
	for p.read([tickBytes]byte(below[:])); ; {
		if i, _ := slices.BinarySearchFunc(p.attempts, below, compare); i > 0 {
			return p.attempts[i-1]
		}
		key, _ := seekBefore(p.cursor, append(p.hash, p.tick[:]...))
		if !bytes.HasPrefix(key, p.hash) {
			return uuid.Nil
		}
		p.read([tickBytes]byte(key[hashBytes:]))
	}
}

// seekBefore moves the cursor to the highest key that is less than below.
func seekBefore(cursor *bbolt.Cursor, below []byte) (key, value []byte) {
	if key, _ = cursor.Seek(below); key == nil {
		return cursor.Last()
	}
	return cursor.Prev()
}
