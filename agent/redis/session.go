package redis

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// lease is how long the claim and the locks of a replica that has died stay in the way.
const lease = 3 * time.Second

// session is one transaction. It holds no connection.
type session struct {
	store *store
	claim resource.Claim
	// token names the session. Tokens sort by age.
	token string
	ended chan struct{}

	mu sync.Mutex
	// cells has what the operations have used, and types the type as which they used each key.
	cells map[cell]*contents
	types map[string]valueType
	// writes has the commands that the commit runs.
	writes [][]any
	// failure is the first error of an operation's call, after which nothing commits.
	failure error
}

// Begin implements [resource.Resource].
func (r *Resource) Begin(ctx context.Context, claim resource.Claim) (resource.Session[*Tx], error) {
	store, err := r.store(sqlstore.CheckKey(claim.Key))
	if err != nil {
		return nil, err
	}
	s := &session{
		store: store, claim: claim, token: uuid.Must(uuid.NewV7()).String(), ended: make(chan struct{}),
		cells: map[cell]*contents{}, types: map[string]valueType{},
	}
	if _, err := store.runDurably(ctx, anyMemory, "begin", s.arguments()...); err != nil {
		if !errors.Is(err, resource.ErrMarked) && !errors.Is(err, resource.ErrStale) && !errors.Is(err, resource.ErrBusy) {
			s.release(ctx)
		}
		return nil, err
	}
	go s.renew(context.WithoutCancel(ctx))
	return s, nil
}

func (s *session) arguments(more ...any) []any {
	return append([]any{s.token, markerID(s.claim.Key), string(s.claim.From), lease.Milliseconds()}, more...)
}

func (s *session) renew(ctx context.Context) {
	ticker := time.NewTicker(lease / 4)
	defer ticker.Stop()
	for !s.store.closed.Load() {
		select {
		case <-s.ended:
			return
		case <-ticker.C:
			// If the lease runs out, the commit finds that.
			_, _ = s.store.run(ctx, anyMemory, "renew", s.arguments()...)
		}
	}
}

// release frees the claim and the locks. If it fails, they expire.
func (s *session) release(ctx context.Context) {
	ctx, cancel := sqlstore.ForRollback(ctx)
	defer cancel()
	_, _ = s.store.run(ctx, anyMemory, "release", s.arguments()...)
}

func (s *session) hasEnded() bool {
	select {
	case <-s.ended:
		return true
	default:
		return false
	}
}

// usable is called with the lock held.
func (s *session) usable() error {
	switch {
	case s.hasEnded():
		return sqlstore.ErrEnded
	case s.failure != nil:
		return sqlstore.Because(resource.ErrAborted, s.failure)
	}
	return nil
}

// used lists the cells with the values that they had, for the script to compare.
func (s *session) used() []any {
	args := []any{len(s.cells)}
	for c, v := range s.cells {
		args = append(args, c.arguments(v.loaded)...)
	}
	return args
}

func (s *session) Tx() *Tx { return &Tx{s} }

func (s *session) Changed(ctx context.Context) (bool, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.usable(); err != nil || len(s.writes) > 0 {
		return true, err
	}
	// No commit may follow to check that the reads belong together.
	_, err := s.store.run(ctx, anyMemory, "verify", s.arguments(s.used()...)...)
	return err != nil, err
}

func (s *session) Prepare(ctx context.Context, _ resource.Marker) error {
	s.Rollback(ctx)
	return fmt.Errorf("%w: Redis cannot prepare a transaction", errors.ErrUnsupported)
}

func (s *session) Commit(ctx context.Context, marker resource.Marker) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	err := errors.Join(s.usable(), sqlstore.CheckMarker(marker))
	if err == nil {
		err = s.commit(ctx, marker)
	}
	s.end(ctx, err == nil)
	return err
}

func (s *session) commit(ctx context.Context, marker resource.Marker) error {
	args := slices.Concat(s.arguments(markerText(marker, s.token)), s.used(), []any{len(s.writes)})
	for _, write := range s.writes {
		args = append(args, counted(write)...)
	}
	script := anyMemory
	if s.claim.From == "" {
		script = freeMemory
	}
	_, err := s.store.runDurably(ctx, script, "commit", args...)
	return err
}

func (s *session) Rollback(ctx context.Context) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.end(ctx, false)
}

func (s *session) end(ctx context.Context, released bool) {
	if s.hasEnded() {
		return
	}
	close(s.ended)
	if !released {
		s.release(ctx)
	}
}
