package mysql

import (
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func withConn(ctx context.Context, pool *sql.DB, use func(*sql.Conn) error) error {
	conn, err := sqlstore.Acquire(ctx, 0, pool.Conn)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	return busyOnConflict(use(conn))
}

// briefly lends a finishing connection, and tries again for a moment while a lock is
// in the way. Waiting here holds no connection, and cannot deadlock.
func (s *store) briefly(ctx context.Context, use func(*sql.Conn) error) error {
	return sqlstore.WhileBusy(ctx, sqlstore.BriefWait, func() error { return withConn(ctx, s.finishing, use) })
}

// transact commits what work does, unless it fails.
func transact(ctx context.Context, conn *sql.Conn, level sql.IsolationLevel, work func(Tx) error) error {
	tx, err := conn.BeginTx(ctx, &sql.TxOptions{Isolation: level})
	if err != nil {
		// The level may be set already, and would apply to the next user.
		sqlstore.Discard(conn)
		return err
	}
	defer func() { _ = tx.Rollback() }()
	if err := work(inlined{tx}); err != nil {
		return err
	}
	return tx.Commit()
}

// Mark implements [resource.Resource].
func (r *Resource) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	s, err := r.store(sqlstore.CheckKey(key), sqlstore.CheckMarker(marker))
	if err != nil {
		return resource.Marker{}, err
	}
	var stored resource.Marker
	err = s.briefly(ctx, func(conn *sql.Conn) (err error) {
		if stored, err = s.read(ctx, conn, key); !errors.Is(err, resource.ErrNoMarker) {
			return err
		}
		return transact(ctx, conn, sql.LevelDefault, func(tx Tx) (err error) {
			stored, err = s.markers.Mark(ctx, tx, key, marker)
			return err
		})
	})
	if err != nil {
		return resource.Marker{}, err
	}
	return stored, nil
}

// Read implements [resource.Resource].
func (r *Resource) Read(ctx context.Context, key protocol.BranchKey) (marker resource.Marker, err error) {
	s, err := r.store(sqlstore.CheckKey(key))
	if err != nil {
		return marker, err
	}
	err = s.briefly(ctx, func(conn *sql.Conn) (err error) {
		marker, err = s.read(ctx, conn, key)
		return err
	})
	return marker, err
}

// read follows a marker that it finds with a commit of its own. InnoDB shows a commit before it has
// synced it, and before a semi-synchronous replica has it.
func (s *store) read(ctx context.Context, conn *sql.Conn, key protocol.BranchKey) (resource.Marker, error) {
	marker, err := s.markers.Read(ctx, inlined{conn}, key)
	if err == nil {
		err = transact(ctx, conn, sql.LevelDefault, func(tx Tx) error { return s.markers.Touch(ctx, tx) })
	}
	return marker, err
}

// Recover implements [resource.Resource]. The server does not report when a branch was prepared.
func (r *Resource) Recover(ctx context.Context) (found resource.Recovery, err error) {
	s, err := r.store()
	if err != nil {
		return found, err
	}
	err = s.briefly(ctx, func(conn *sql.Conn) error {
		traits, err := s.traits(ctx, conn)
		if err != nil {
			return err
		}
		// Prepared branches come first, so that one that commits an open marker
		// meanwhile is in at least one of the lists.
		prepared, err := s.listPrepared(ctx, conn)
		if err != nil {
			return err
		}
		found, err = s.markers.Recover(ctx, inlined{conn})
		found.Prepared, found.Traits = prepared, &traits
		return err
	})
	return found, err
}

func (s *store) listPrepared(ctx context.Context, conn *sql.Conn) ([]resource.Prepared, error) {
	keys, err := s.xids.list(ctx, conn)
	if err != nil {
		return nil, err
	}
	var all []resource.Prepared
	for _, key := range keys {
		row, err := s.markers.peek(ctx, conn, key)
		if row.onePhase && row.connected {
			// Its session is about to commit it.
			continue
		}
		branch := resource.Prepared{Key: key, OnePhase: row.onePhase}
		if err == nil && len(row.peers) > 0 {
			err = json.Unmarshal(row.peers, &branch.Peers)
		}
		if err != nil {
			return nil, fmt.Errorf("read the peers of attempt %s: %w", key.Attempt, err)
		}
		all = append(all, branch)
	}
	return all, nil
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
	err = s.briefly(ctx, func(conn *sql.Conn) error {
		return transact(ctx, conn, sql.LevelDefault, func(tx Tx) error { return s.markers.Raise(ctx, tx, w, from, keep) })
	})
	for deleted := int64(sqlstore.SweepBatch); err == nil && deleted == sqlstore.SweepBatch; {
		err = s.briefly(ctx, func(conn *sql.Conn) (err error) {
			deleted, err = s.markers.sweep(ctx, inlined{conn}, w, from, keep)
			return err
		})
	}
	return err
}
