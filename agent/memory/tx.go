package memory

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Tx is a transaction of a [Store].
type Tx struct {
	resource *Resource
	key      markerKey
	claim    resource.Claim
	writes   map[string]int64
	marker   resource.Marker
	// shared has the further keys that the transaction has claimed, with a marker for each step that is done.
	shared   map[markerKey]resource.Marker
	prepared bool
	ended    chan struct{}
}

var errEnded = errors.New("the transaction has ended")

func (tx *Tx) store() *Store { return tx.resource.store }

func (tx *Tx) isOpen() bool { return tx.store().claims[tx.key] == tx && !tx.prepared }

// Get reads a counter as this transaction sees it. It takes no lock.
func (tx *Tx) Get(name string) int64 {
	tx.store().mu.Lock()
	defer tx.store().mu.Unlock()
	if value, ok := tx.writes[name]; ok {
		return value
	}
	return tx.store().counters[name]
}

// Add adds change to a counter and returns the new value. The counter stays locked until the transaction
// ends. If another transaction holds the lock for too long, Add returns a conflict error. Return that
// error from the operation, and the work is tried again.
func (tx *Tx) Add(ctx context.Context, name string, change int64) (int64, error) {
	var timeout <-chan time.Time
	for {
		value, holder, err := tx.tryAdd(name, change)
		if holder == nil {
			return value, err
		}
		if err := ctx.Err(); err != nil {
			return 0, fmt.Errorf("counter %q: %w: %w", name, resource.ErrConflict, err)
		}
		if timeout == nil {
			timeout = time.After(cmp.Or(tx.claim.Probe, tx.claim.LockWait))
		}
		select {
		case <-holder.ended:
		case <-ctx.Done():
		case <-timeout:
			return 0, fmt.Errorf("counter %q: %w", name, resource.ErrConflict)
		}
	}
}

func (tx *Tx) tryAdd(name string, change int64) (value int64, holder *Tx, err error) {
	s := tx.store()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch holder = s.locks[name]; {
	case !tx.isOpen():
		return 0, nil, errEnded
	case holder == nil:
		if tx.writes == nil {
			tx.writes = map[string]int64{}
		}
		s.locks[name], tx.writes[name] = tx, s.counters[name]
	case holder != tx:
		return 0, holder, nil
	}
	tx.writes[name] += change
	return tx.writes[name], nil, nil
}

// end is called with the store's lock held.
func (tx *Tx) end(commit bool) {
	s := tx.store()
	if commit {
		maps.Copy(s.counters, tx.writes)
		s.markers[tx.key] = tx.marker
	}
	for key, marker := range tx.shared {
		delete(s.claims, key)
		if commit && marker.State != "" {
			s.markers[key] = marker
		}
	}
	for name := range tx.writes {
		delete(s.locks, name)
	}
	delete(s.claims, tx.key)
	close(tx.ended)
}

// session keeps the methods that end a transaction away from operations.
type session struct{ tx *Tx }

func (s session) Tx() *Tx { return s.tx }

func (s session) Changed(context.Context) (bool, error) { return len(s.tx.writes) > 0, nil }

func (s session) Prepare(_ context.Context, marker resource.Marker) error {
	return s.close(marker, true)
}

func (s session) Commit(_ context.Context, marker resource.Marker) error {
	return s.close(marker, false)
}

func (s session) close(marker resource.Marker, prepare bool) error {
	tx, store := s.tx, s.tx.store()
	store.mu.Lock()
	defer store.mu.Unlock()
	var err error
	switch {
	case !tx.isOpen():
		return errEnded
	case prepare && tx.resource.onePhase:
		err = errors.New("this resource cannot prepare")
	case store.markers[tx.key].State != tx.claim.From:
		err = resource.ErrMarked
	case tx.claim.From == "" && store.isStale(tx.key):
		err = resource.ErrStale
	}
	for key, marker := range tx.shared {
		if marker.State != "" && !store.isFresh(key) {
			err = resource.ErrMarked
		}
	}
	tx.marker, tx.prepared = marker, prepare && err == nil
	if !tx.prepared {
		tx.end(err == nil)
	}
	return err
}

func (s session) Rollback(context.Context) {
	s.tx.store().mu.Lock()
	defer s.tx.store().mu.Unlock()
	if s.tx.isOpen() {
		s.tx.end(false)
	}
}

// SetPeers replaces the peers of the claim.
func (s session) SetPeers(peers []string) {
	s.tx.store().mu.Lock()
	defer s.tx.store().mu.Unlock()
	s.tx.claim.Peers = peers
}

func (s *Store) isFresh(key markerKey) bool { return s.markers[key].State == "" && !s.isStale(key) }

// Share claims the keys of further steps for the transaction.
func (s session) Share(_ context.Context, keys []protocol.BranchKey) (admitted []bool, err error) {
	tx, store := s.tx, s.tx.store()
	store.mu.Lock()
	defer store.mu.Unlock()
	if !tx.isOpen() {
		return nil, errEnded
	}
	tx.shared = map[markerKey]resource.Marker{}
	for i, branch := range keys {
		key := markerKey{tx.key.owner, branch}
		if admitted = append(admitted, store.claims[key] == nil && store.isFresh(key)); admitted[i] {
			store.claims[key], tx.shared[key] = tx, resource.Marker{}
		}
	}
	return admitted, nil
}

// EndStep has nothing to check, as counters have no constraints.
func (session) EndStep(context.Context) error { return nil }

// MarkToo has the commit write the marker of a further step.
func (s session) MarkToo(key protocol.BranchKey, marker resource.Marker) {
	s.tx.store().mu.Lock()
	defer s.tx.store().mu.Unlock()
	s.tx.shared[markerKey{s.tx.key.owner, key}] = marker
}
