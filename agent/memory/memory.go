// Package memory is a resource that keeps named counters in memory, with locks, markers and
// prepared transactions. It is for tests and examples: nothing outlives the process.
//
//	store := memory.NewStore()
//	bank := agent.New(conn, "bank", memory.New(store), agent.Config{})
//	agent.Handle(bank, "credit", func(ctx context.Context, tx *memory.Tx, in Credit) (int64, error) {
//		return tx.Add(ctx, in.Account, in.Cents)
//	})
package memory

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Store holds the data, and plays the part of a database server. It outlives the agents that use it.
type Store struct {
	identity string

	mu         sync.Mutex
	counters   map[string]int64
	locks      map[string]*Tx
	claims     map[markerKey]*Tx
	markers    map[markerKey]resource.Marker
	watermarks map[journalKey]resource.Watermark
}

type markerKey struct {
	owner resource.Owner
	protocol.BranchKey
}

type journalKey struct {
	owner   resource.Owner
	journal string
	shard   int
}

func (k markerKey) journal() journalKey { return journalKey{k.owner, k.Journal, k.Shard} }

// NewStore returns an empty Store.
func NewStore() *Store {
	return &Store{
		identity: rand.Text()[:12],
		counters: map[string]int64{}, locks: map[string]*Tx{}, claims: map[markerKey]*Tx{},
		markers: map[markerKey]resource.Marker{}, watermarks: map[journalKey]resource.Watermark{},
	}
}

// Get returns the committed value of a counter. A counter that was never written is zero.
func (s *Store) Get(name string) int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counters[name]
}

// Set sets a counter outside any transaction, to set up a test.
func (s *Store) Set(name string, value int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counters[name] = value
}

// Markers returns the number of stored markers.
func (s *Store) Markers() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.markers)
}

// Held returns the number of transactions that are open or prepared.
func (s *Store) Held() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.claims)
}

func (s *Store) isStale(key markerKey) bool {
	return key.Attempt < s.watermarks[key.journal()].Attempt && !s.isPinned(key)
}

func (s *Store) isPinned(key markerKey) bool {
	key.Branch = capability.Pin
	return s.markers[key].State != ""
}

// Resource is one agent replica's handle on a [Store].
type Resource struct {
	store    *Store
	onePhase bool
	owner    resource.Owner
}

var _ resource.Resource[*Tx] = (*Resource)(nil)

// New returns a resource that supports prepared transactions.
func New(store *Store) *Resource { return &Resource{store: store} }

// NewOnePhase returns a resource that, like SQLite, cannot prepare transactions.
func NewOnePhase(store *Store) *Resource { return &Resource{store: store, onePhase: true} }

// Open implements [resource.Resource].
func (r *Resource) Open(_ context.Context, owner resource.Owner) (resource.Traits, error) {
	const sessions = 256
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	r.owner = owner
	return resource.Traits{
		Name: "memory", CanPrepare: !r.onePhase, Sessions: sessions, Probes: true, Identity: r.store.identity,
		IsConflict: func(err error) bool { return errors.Is(err, resource.ErrConflict) },
	}, nil
}

// Begin implements [resource.Resource].
func (r *Resource) Begin(_ context.Context, claim resource.Claim) (resource.Session[*Tx], error) {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	key := markerKey{r.owner, claim.Key}
	switch {
	case s.claims[key] != nil:
		return nil, resource.ErrBusy
	case s.markers[key].State != claim.From:
		return nil, resource.ErrMarked
	case claim.From == "" && s.isStale(key):
		return nil, resource.ErrStale
	}
	tx := &Tx{resource: r, key: key, claim: claim, ended: make(chan struct{})}
	s.claims[key] = tx
	return session{tx}, nil
}

// Finish implements [resource.Resource].
func (r *Resource) Finish(_ context.Context, key protocol.BranchKey, commit bool) error {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	tx := r.store.claims[markerKey{r.owner, key}]
	if tx == nil || !tx.prepared {
		return resource.ErrNotPrepared
	}
	tx.end(commit)
	return nil
}

// Mark implements [resource.Resource].
func (r *Resource) Mark(_ context.Context, branch protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	key := markerKey{r.owner, branch}
	if stored, ok := s.markers[key]; ok {
		return stored, nil
	}
	if tx := s.claims[key]; tx != nil && tx.prepared {
		return resource.Marker{}, resource.ErrBusy
	}
	if marker.State != resource.StateForced && s.isStale(key) {
		return resource.Marker{}, resource.ErrStale
	}
	s.markers[key] = marker
	return marker, nil
}

// Read implements [resource.Resource].
func (r *Resource) Read(_ context.Context, key protocol.BranchKey) (resource.Marker, error) {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	stored, ok := r.store.markers[markerKey{r.owner, key}]
	if !ok {
		return stored, resource.ErrNoMarker
	}
	return stored, nil
}

func isOpen(marker resource.Marker) bool {
	return marker.State == resource.StateReserved || marker.State == resource.StateForced
}

// Recover implements [resource.Resource]. Its lists are in a fixed order.
func (r *Resource) Recover(context.Context) (resource.Recovery, error) {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	var found resource.Recovery
	for key, tx := range s.claims {
		if key.owner == r.owner && tx.prepared {
			found.Prepared = append(found.Prepared, resource.Prepared{Key: key.BranchKey, Peers: tx.claim.Peers})
		}
	}
	for key, marker := range s.markers {
		if key.owner == r.owner && isOpen(marker) {
			found.Open = append(found.Open, resource.Stored{Key: key.BranchKey, Marker: marker})
		}
	}
	for key, watermark := range s.watermarks {
		if key.owner == r.owner {
			found.Watermarks = append(found.Watermarks, watermark)
		}
	}
	slices.SortFunc(found.Prepared, func(a, b resource.Prepared) int { return compareKeys(a.Key, b.Key) })
	slices.SortFunc(found.Open, func(a, b resource.Stored) int { return compareKeys(a.Key, b.Key) })
	slices.SortFunc(found.Watermarks, func(a, b resource.Watermark) int { return cmp.Compare(a.Attempt, b.Attempt) })
	return found, nil
}

func compareKeys(a, b protocol.BranchKey) int {
	return cmp.Or(cmp.Compare(a.Attempt, b.Attempt), cmp.Compare(a.Branch, b.Branch))
}

// Sweep implements [resource.Resource].
func (r *Resource) Sweep(ctx context.Context, w resource.Watermark) error {
	return r.SweepExcept(ctx, w, "", nil)
}

// SweepExcept is like Sweep, but covers only the attempts at or after from, and spares the attempts in
// keep. An agent calls it to delete markers while older work is still waiting.
func (r *Resource) SweepExcept(_ context.Context, watermark resource.Watermark, from string, keep []string) error {
	s := r.store
	s.mu.Lock()
	defer s.mu.Unlock()
	journal := journalKey{r.owner, watermark.Journal, watermark.Shard}
	for _, attempt := range keep {
		if attempt >= s.watermarks[journal].Attempt {
			pin := protocol.BranchKey{Journal: watermark.Journal, Shard: watermark.Shard, Attempt: attempt, Branch: capability.Pin}
			s.markers[markerKey{r.owner, pin}] = resource.Marker{State: resource.StateNote}
		}
	}
	if watermark.Attempt > s.watermarks[journal].Attempt {
		s.watermarks[journal] = watermark
	}
	covered := func(key markerKey) bool {
		return key.journal() == journal && from <= key.Attempt && key.Attempt < watermark.Attempt
	}
	maps.DeleteFunc(s.markers, func(key markerKey, _ resource.Marker) bool {
		return key.Branch == capability.Pin && covered(key) && !slices.Contains(keep, key.Attempt)
	})
	maps.DeleteFunc(s.markers, func(key markerKey, marker resource.Marker) bool {
		return covered(key) && !isOpen(marker) && s.claims[key] == nil && !s.isPinned(key)
	})
	return nil
}

// Close rolls back this handle's open transactions, as a lost connection would.
func (r *Resource) Close() error {
	r.store.mu.Lock()
	defer r.store.mu.Unlock()
	for _, tx := range r.store.claims {
		if tx.resource == r && !tx.prepared {
			tx.end(false)
		}
	}
	return nil
}
