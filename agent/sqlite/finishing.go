package sqlite

import (
	"context"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// write commits what work does, unless it fails or the write lock stays taken.
func (s *store) write(ctx context.Context, work func(Tx) error) error {
	bounded, cancel := context.WithTimeout(ctx, sqlstore.BriefWait)
	defer cancel()
	if s.writer.Take(bounded) != nil {
		if err := ctx.Err(); err != nil {
			return err
		}
		return fmt.Errorf("%w: the database has another writer", resource.ErrBusy)
	}
	defer s.writer.Give()
	return sqlstore.WhileBusy(ctx, sqlstore.BriefWait, func() error { return busyOnConflict(s.transact(ctx, work)) })
}

func (s *store) transact(ctx context.Context, work func(Tx) error) error {
	// With ctx, database/sql could roll back in the background, after the writer slot
	// has gone to the next in line.
	tx, err := s.finishing.BeginTx(context.WithoutCancel(ctx), nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := work(tx); err != nil {
		return err
	}
	return tx.Commit()
}

// Finish implements [resource.Resource]. Nothing is ever prepared.
func (r *Resource) Finish(_ context.Context, key protocol.BranchKey, _ bool) error {
	if _, err := r.store(sqlstore.CheckKey(key)); err != nil {
		return err
	}
	return resource.ErrNotPrepared
}

// Mark implements [resource.Resource].
func (r *Resource) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	s, err := r.store(sqlstore.CheckKey(key), sqlstore.CheckMarker(marker))
	if err != nil {
		return resource.Marker{}, err
	}
	stored, err := s.read(ctx, key)
	if errors.Is(err, resource.ErrNoMarker) {
		err = s.write(ctx, func(tx Tx) (err error) {
			stored, err = s.markers.Mark(ctx, tx, key, marker)
			return err
		})
	}
	if err != nil {
		return resource.Marker{}, err
	}
	return stored, nil
}

// Read implements [resource.Resource].
func (r *Resource) Read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	s, err := r.store(sqlstore.CheckKey(key))
	if err != nil {
		return resource.Marker{}, err
	}
	return s.read(ctx, key)
}

// read syncs the log for the marker of an initiator's own transaction, which has no detail. All
// other commits are synced before they show.
func (s *store) read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	marker, err := s.markers.Read(ctx, s.readers, key)
	if err == nil && marker.Detail == nil && marker.State == resource.StateCommitted {
		err = s.write(ctx, func(tx Tx) error { return s.markers.Touch(ctx, tx) })
	}
	return marker, busyOnConflict(err)
}

// Recover implements [resource.Resource].
func (r *Resource) Recover(ctx context.Context) (resource.Recovery, error) {
	s, err := r.store()
	if err != nil {
		return resource.Recovery{}, err
	}
	found, err := s.markers.Recover(ctx, s.readers)
	return found, busyOnConflict(err)
}

// Sweep implements [resource.Resource].
func (r *Resource) Sweep(ctx context.Context, w resource.Watermark) error {
	return r.SweepExcept(ctx, w, "", nil)
}

// SweepExcept is like Sweep, but covers only the attempts at or after from, and spares the attempts in
// keep. An agent calls it to delete markers while older work is still waiting.
func (r *Resource) SweepExcept(ctx context.Context, w resource.Watermark, from string, keep []string) error {
	s, err := r.store(sqlstore.CheckWatermark(w))
	if err != nil {
		return err
	}
	err = s.write(ctx, func(tx Tx) error { return s.markers.Raise(ctx, tx, w, from, keep) })
	for deleted := int64(sqlstore.SweepBatch); err == nil && deleted == sqlstore.SweepBatch; {
		err = s.write(ctx, func(tx Tx) (err error) {
			deleted, err = s.markers.sweep(ctx, tx, w, from, keep)
			return err
		})
	}
	return err
}
