// Package archive is the local index of finished transactions. It says where in the journal the result of an id
// is, and which results match a search, so that memory does not grow with history. It can always be rebuilt from
// the journal.
//
// It is a series of bbolt files, each for a slice of the retention time. A file is
// deleted whole when all that it holds has expired, so disk use falls again.
package archive

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Archive is the index of one shard. It is safe for concurrent use.
type Archive struct {
	dir       string
	retention time.Duration

	// files guards the list of segments. It is locked for writing only to add or delete a segment.
	files    sync.RWMutex
	segments []*segment
	// flushing lets one Flush run at a time.
	flushing sync.Mutex

	mu sync.Mutex
	// fresh takes additions while sealed is being written.
	fresh, sealed *batch
	position      protocol.Sighting
	failure       error
	scratch       []format.Term
}

type batch struct {
	ids      map[string]uuid.UUID
	attempts map[uuid.UUID]item
	// terms has the attempts under each term.
	terms    map[format.Term][]uuid.UUID
	position protocol.Sighting
	newest   time.Time
}

func newBatch(size int) *batch {
	return &batch{ids: make(map[string]uuid.UUID, size), attempts: make(map[uuid.UUID]item, size), terms: map[format.Term][]uuid.UUID{}}
}

// Open opens the index in a folder, which it creates if needed. If any file cannot be read, all files are deleted,
// and the index must be rebuilt.
func Open(dir string, retention time.Duration) (*Archive, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the index folder: %w", err)
	}
	a := &Archive{dir: dir, retention: retention, fresh: newBatch(0)}
	paths, err := a.paths()
	if err != nil {
		return nil, err
	}
	for _, path := range paths {
		s, err := openSegment(path)
		if errors.Is(err, errLocked) {
			return nil, errors.Join(fmt.Errorf("another coordinator uses the folder %s: give each one its own", dir), a.closeSegments())
		}
		if err != nil {
			return a, a.Reset()
		}
		a.segments = append(a.segments, s)
		if s.position.Sequence > a.position.Sequence {
			a.position = s.position
		}
	}
	return a, nil
}

func (a *Archive) paths() ([]string, error) {
	entries, err := os.ReadDir(a.dir)
	var paths []string
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".index" {
			paths = append(paths, filepath.Join(a.dir, entry.Name()))
		}
	}
	return paths, err
}

// Position returns the position of the last frame that the index has seen.
func (a *Archive) Position() protocol.Sighting {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.position
}

// Add indexes the entries of a frame, unless it has already seen that frame. It returns the number of transactions
// that wait for Flush.
func (a *Archive) Add(entries []*format.Entry, frame protocol.Sighting, at time.Time) int {
	a.mu.Lock()
	defer a.mu.Unlock()
	if frame.Sequence <= a.position.Sequence {
		return len(a.fresh.attempts)
	}
	a.position, a.fresh.position, a.fresh.newest = frame, frame, at
	for _, entry := range entries {
		finished := entry.Finished
		if finished == nil || finished.Abandoned {
			continue
		}
		attempt, err := uuid.Parse(finished.Result.Attempt)
		if err != nil {
			continue
		}
		a.fresh.attempts[attempt] = newItem(frame.Sequence, at, finished)
		if !finished.Nameless {
			a.fresh.ids[finished.Result.ID] = attempt
			a.scratch = format.AppendTerms(a.scratch[:0], &finished.Result)
			for _, term := range a.scratch {
				a.fresh.terms[term] = append(a.fresh.terms[term], attempt)
			}
		}
	}
	return len(a.fresh.attempts)
}

// Err returns the first failure to read or write. After a failure, "not found" may be wrong.
func (a *Archive) Err() error {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.failure
}

func (a *Archive) fail(err error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.failure == nil && err != nil {
		a.failure = fmt.Errorf("the index in %s: %w", a.dir, err)
	}
	return a.failure
}

// ByID finds the result of an id.
func (a *Archive) ByID(id string) (kernel.Pointer, bool) {
	return a.find(func(b *batch) (uuid.UUID, bool) {
		attempt, ok := b.ids[id]
		return attempt, ok
	}, []byte(id), uuid.Nil)
}

// ByAttempt finds the result of an attempt.
func (a *Archive) ByAttempt(text string) (kernel.Pointer, bool) {
	attempt, err := uuid.Parse(text)
	if err != nil {
		return kernel.Pointer{}, false
	}
	return a.find(func(b *batch) (uuid.UUID, bool) {
		_, ok := b.attempts[attempt]
		return attempt, ok
	}, nil, attempt)
}

// find searches from the newest data to the oldest. A concurrent flush moves items only in that direction, so find
// misses none.
func (a *Archive) find(inBatch func(*batch) (uuid.UUID, bool), id []byte, attempt uuid.UUID) (kernel.Pointer, bool) {
	a.mu.Lock()
	for _, b := range [...]*batch{a.fresh, a.sealed} {
		if b == nil {
			continue
		}
		if found, ok := inBatch(b); ok {
			it := b.attempts[found]
			a.mu.Unlock()
			return it.pointer(found), a.retains(it)
		}
	}
	a.mu.Unlock()
	a.files.RLock()
	defer a.files.RUnlock()
	for _, s := range slices.Backward(a.segments) {
		found, it, ok, err := s.find(id, attempt)
		if err != nil {
			_ = a.fail(err)
		}
		if ok {
			return it.pointer(found), a.retains(it)
		}
	}
	return kernel.Pointer{}, false
}

func (a *Archive) retains(it item) bool { return time.Since(it.time()) < a.retention }

// Flush writes what was added, and deletes the files that have expired.
func (a *Archive) Flush() error {
	a.flushing.Lock()
	defer a.flushing.Unlock()
	a.mu.Lock()
	b := a.fresh
	if a.failure != nil {
		a.mu.Unlock()
		return a.Err()
	}
	a.fresh, a.sealed = newBatch(len(b.attempts)), b
	a.mu.Unlock()
	if b.position.Sequence > 0 {
		s, err := a.segmentFor(b.newest)
		if err == nil {
			err = s.write(b)
		}
		if err != nil {
			return a.fail(err)
		}
	}
	a.mu.Lock()
	a.sealed = nil
	a.mu.Unlock()
	return a.fail(a.expire())
}

// segmentsPerRetention trades the files that a lookup reads against the time that an
// expired transaction stays on disk.
const segmentsPerRetention = 4

func (a *Archive) segmentFor(at time.Time) (*segment, error) {
	if n := len(a.segments); n > 0 && at.Sub(a.segments[n-1].start) < a.retention/segmentsPerRetention {
		return a.segments[n-1], nil
	}
	s, err := openSegment(filepath.Join(a.dir, fmt.Sprintf("%015d.index", at.UnixMilli())))
	if err != nil {
		return nil, err
	}
	a.files.Lock()
	defer a.files.Unlock()
	a.segments = append(a.segments, s)
	return s, nil
}

func (a *Archive) expire() error {
	for len(a.segments) > 0 && time.Since(a.segments[0].newest) > a.retention {
		a.files.Lock()
		s := a.segments[0]
		a.segments = a.segments[1:]
		a.files.Unlock()
		path := s.db.Path()
		if err := errors.Join(s.db.Close(), os.Remove(path)); err != nil {
			return err
		}
	}
	return nil
}

// Reset empties the index. It is for an index that does not belong to the current journal.
func (a *Archive) Reset() error {
	a.flushing.Lock()
	defer a.flushing.Unlock()
	err := a.closeSegments()
	a.mu.Lock()
	a.fresh, a.sealed, a.position, a.failure = newBatch(0), nil, protocol.Sighting{}, nil
	a.mu.Unlock()
	paths, listErr := a.paths()
	for _, path := range paths {
		err = errors.Join(err, os.Remove(path))
	}
	return a.fail(errors.Join(err, listErr))
}

// Close closes the files. What was not flushed is read from the journal again.
func (a *Archive) Close() error {
	a.flushing.Lock()
	defer a.flushing.Unlock()
	return a.closeSegments()
}

func (a *Archive) closeSegments() error {
	a.files.Lock()
	defer a.files.Unlock()
	var err error
	for _, s := range a.segments {
		err = errors.Join(err, s.db.Close())
	}
	a.segments = nil
	return err
}
