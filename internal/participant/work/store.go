package work

import (
	"context"
	"errors"
	"fmt"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// A missing marker proves that work has not run only in the database that the work was sent to. So each agent's
// database has an identity: a random watermark in resource.PresenceJournal. An initiator also looks for that
// watermark when it names the agent as a resolver.

// Store is what a worker knows of its resource that can change while it runs.
type Store struct {
	// Database is the identity. It is empty for a resource that keeps nothing.
	Database   string
	Place      string
	CanPrepare bool
}

// Store returns what the latest scan found.
func (w *Worker[Tx]) Store() Store {
	if scanned := w.store.Load(); scanned != nil {
		return *scanned
	}
	return Store{Database: w.Traits.Identity, Place: w.Traits.Place, CanPrepare: w.Traits.CanPrepare}
}

func (s Store) check(r *protocol.Record) error {
	if r.Database == "" || r.Database == s.Database {
		return nil
	}
	return &NoEffect{fmt.Errorf("the work belongs to database %.20s, and this replica is on database %s", r.Database, s.Database)}
}

// recover reads what the resource holds, and notes which store that is.
func (w *Worker[Tx]) recover(ctx context.Context) (resource.Recovery, error) {
	recovery, err := w.Resource.Recover(ctx)
	if err != nil {
		return recovery, err
	}
	traits := w.Traits
	if recovery.Traits != nil {
		traits = *recovery.Traits
	}
	store := &Store{Database: w.Traits.Identity, Place: traits.Place, CanPrepare: traits.CanPrepare}
	for _, mark := range recovery.Watermarks {
		if store.Database == "" && mark.Journal == resource.PresenceJournal && mark.Attempt != uuid.Nil.String() {
			const length = 12
			store.Database = mark.Attempt[max(0, len(mark.Attempt)-length):]
		}
	}
	w.store.Store(store)
	return recovery, nil
}

// confirmStore checks that the connections have not been redirected to another database since the last scan. It is
// called before sending an answer that relies on the absence of a marker.
func (w *Worker[Tx]) confirmStore(ctx context.Context, r *protocol.Record) error {
	if r.Database == "" {
		return nil
	}
	if _, err := w.recover(ctx); err != nil {
		return err
	}
	return w.Store().check(r)
}

// Identify stores identity, a random UUID, as the database's identity, unless the database has one. Among replicas
// that start at once, the first to store a marker wins. The watermark then replaces that marker.
func (w *Worker[Tx]) Identify(ctx context.Context, identity string) error {
	if _, err := w.recover(ctx); err != nil || w.Store().Database != "" {
		return err
	}
	key := protocol.BranchKey{Journal: resource.PresenceJournal, Attempt: uuid.Nil.String(), Branch: "identity"}
	stored, err := w.Resource.Mark(ctx, key, marker(resource.StateNote, detail{ID: identity}))
	var first detail
	if err == nil {
		first, err = detailOf(stored)
	}
	if err == nil {
		err = w.Resource.Sweep(ctx, resource.Watermark{Sighting: protocol.Sighting{Journal: key.Journal}, Attempt: first.ID})
	}
	if err == nil || errors.Is(err, resource.ErrStale) {
		_, err = w.recover(ctx)
	}
	return err
}
