package postgres

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// withConn lends a finishing connection, and rolls back what use leaves open.
func (s *store) withConn(ctx context.Context, use func(*pgxpool.Conn) error) error {
	conn, err := sqlstore.Acquire(ctx, 0, s.finishing.Acquire)
	if err != nil {
		return err
	}
	defer release(ctx, conn)
	err = busyOnConflict(use(conn))
	return cmp.Or(cancelledWait(conn.Conn().PgConn()), err)
}

// briefBatch begins a transaction that sees the present and hardly waits for locks.
func briefBatch() *pgx.Batch {
	batch := new(pgx.Batch)
	batch.Queue("BEGIN ISOLATION LEVEL READ COMMITTED")
	batch.Queue(limitLockWait, milliseconds(sqlstore.BriefWait))
	return batch
}

// briefly runs the statements that fill queues, as one transaction and round trip.
func (s *store) briefly(ctx context.Context, fill func(*pgx.Batch)) error {
	batch := briefBatch()
	fill(batch)
	batch.Queue("COMMIT")
	return s.withConn(ctx, func(conn *pgxpool.Conn) error { return conn.SendBatch(ctx, batch).Close() })
}

// scanOptional scans a query's row, and leaves the targets alone if there is none.
func scanOptional(query *pgx.QueuedQuery, targets ...any) {
	query.Query(func(rows pgx.Rows) error {
		if !rows.Next() {
			return nil
		}
		return rows.Scan(targets...)
	})
}

// Finish implements [resource.Resource].
func (r *Resource) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	s, err := r.store(sqlstore.CheckKey(key))
	if err != nil {
		return err
	}
	err = s.finishKey(ctx, key, commit)
	if err == nil && commit && s.server.Load().hasty {
		// COMMIT PREPARED cannot follow a setting in its transaction, and a pooler keeps no other.
		_, err = s.read(ctx, key)
	}
	return err
}

func (s *store) finishKey(ctx context.Context, key protocol.BranchKey, commit bool) error {
	return s.withConn(ctx, func(conn *pgxpool.Conn) error {
		if gid, ok := s.gids.recall(key); ok {
			// The key may have been prepared again since, with other peers.
			if err := finish(ctx, conn, gid, commit); !errors.Is(err, resource.ErrNotPrepared) {
				return err
			}
		}
		var gid string
		err := conn.QueryRow(ctx, "SELECT gid FROM pg_prepared_xacts WHERE starts_with(gid, $1)", s.gids.stem(key)).Scan(&gid)
		if errors.Is(err, pgx.ErrNoRows) {
			return resource.ErrNotPrepared
		} else if err != nil {
			return err
		}
		return finish(ctx, conn, gid, commit)
	})
}

func finish(ctx context.Context, conn *pgxpool.Conn, gid string, commit bool) error {
	command := "ROLLBACK PREPARED "
	if commit {
		command = "COMMIT PREPARED "
	}
	_, err := conn.Exec(ctx, command+quote(gid))
	switch code(err) {
	case codeUndefinedObject:
		return resource.ErrNotPrepared
	case codeWrongState:
		return sqlstore.Because(resource.ErrBusy, err)
	}
	return err
}

// Mark implements [resource.Resource].
func (r *Resource) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	s, err := r.store(sqlstore.CheckKey(key), sqlstore.CheckMarker(marker))
	if err != nil {
		return resource.Marker{}, err
	}
	var (
		inserted  bool
		stored    resource.Marker
		watermark string
	)
	batch := briefBatch()
	batch.Queue(s.markers.insertIfNew, s.markers.key(key, string(marker.State), marker.Detail)...).
		Exec(func(tag pgconn.CommandTag) error {
			inserted = tag.RowsAffected() == 1
			return nil
		})
	s.queueRead(batch, key, &stored)
	scanOptional(batch.Queue(s.markers.look, s.markers.key(key)...), nil, &watermark)

	err = s.withConn(ctx, func(conn *pgxpool.Conn) error {
		if err := conn.SendBatch(ctx, batch).Close(); err != nil {
			return err
		}
		// The marker that stopped the insert can be swept before it is read.
		swept := stored.State == ""
		switch {
		case (inserted || swept) && key.Attempt < watermark && marker.State != resource.StateForced:
			return resource.ErrStale
		case swept:
			return resource.ErrBusy
		}
		_, err := conn.Exec(ctx, "COMMIT")
		return err
	})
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

func (s *store) read(ctx context.Context, key protocol.BranchKey) (marker resource.Marker, err error) {
	err = s.briefly(ctx, func(batch *pgx.Batch) { s.queueRead(batch, key, &marker) })
	if err == nil && marker.State == "" {
		err = resource.ErrNoMarker
	}
	return marker, err
}

// queueRead reads a marker so that it is durable once the batch's transaction has committed.
func (s *store) queueRead(batch *pgx.Batch, key protocol.BranchKey, into *resource.Marker) {
	scanOptional(batch.Queue(s.markers.read, s.markers.key(key)...), &into.State, &into.Detail)
	batch.Queue(s.markers.secure, s.markers.key(key)...)
}

// admit checks a claim against what is committed now.
func (s *store) admit(ctx context.Context, claim resource.Claim) error {
	var state, watermark string
	err := s.briefly(ctx, func(batch *pgx.Batch) {
		scanOptional(batch.Queue(s.markers.look, s.markers.key(claim.Key)...), &state, &watermark)
	})
	if err != nil {
		return err
	}
	return sqlstore.Admit(claim, resource.State(state), watermark)
}

// notePeers commits the peers that do not fit into a gid, where Recover can read them.
func (s *store) notePeers(ctx context.Context, claim resource.Claim) error {
	peers, err := json.Marshal(claim.Peers)
	if err != nil {
		return err
	}
	return s.briefly(ctx, func(batch *pgx.Batch) {
		batch.Queue(s.markers.put, s.markers.key(peersNote(claim.Key), string(resource.StateNote), peers)...)
	})
}

// Sweep implements [resource.Resource].
func (r *Resource) Sweep(ctx context.Context, w resource.Watermark) error {
	return r.SweepExcept(ctx, w, "", nil)
}

// SweepExcept is how an agent sweeps past work that waits: it covers the attempts from one on, except those in keep.
func (r *Resource) SweepExcept(ctx context.Context, w resource.Watermark, from string, keep []string) error {
	s, err := r.store(sqlstore.CheckWatermark(w))
	if err != nil {
		return err
	}
	kept := strings.Join(keep, ",")
	err = s.briefly(ctx, func(batch *pgx.Batch) {
		batch.Queue(s.markers.lockWatermark, s.markers.owner, w.Journal, w.Shard)
		batch.Queue(s.markers.pin, s.markers.owner, w.Journal, w.Shard, kept)
		batch.Queue(s.markers.raise, s.markers.owner, w.Journal, w.Shard, w.Attempt, w.Epoch, int64(w.Sequence)) //nolint:gosec // A stream never has 2^63 entries.
		batch.Queue(s.markers.unpin, s.markers.owner, w.Journal, w.Shard, from, w.Attempt, kept)
	})
	for more := true; more && err == nil; {
		err = s.briefly(ctx, func(batch *pgx.Batch) {
			batch.Queue(s.markers.sweep, s.markers.owner, w.Journal, w.Shard, from, w.Attempt, kept).Exec(func(tag pgconn.CommandTag) error {
				more = tag.RowsAffected() == sqlstore.SweepBatch
				return nil
			})
		})
	}
	return err
}
