package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// withConn lends a finishing connection, and rolls back what use leaves open.
func (s *store) withConn(ctx context.Context, use func(link) error) error {
	return s.finishing.lend(ctx, func(send link) error { return busyOnConflict(use(send)) })
}

// send runs queries on a finishing connection.
func (s *store) send(ctx context.Context, queries ...query) error {
	return s.withConn(ctx, func(send link) error { return send(ctx, queries...) })
}

// brief puts queries into a transaction that sees the present and hardly waits for locks, and leaves that open.
func brief(queries ...query) []query {
	return append([]query{beginCurrent, ask(limitLockWait, milliseconds(sqlstore.BriefWait))}, queries...)
}

// briefly runs the queries as one such transaction.
func (s *store) briefly(ctx context.Context, queries ...query) error {
	return s.send(ctx, append(brief(queries...), commitWork)...)
}

// Finish implements [resource.Resource].
func (d *database) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	s, err := d.store(sqlstore.CheckKey(key))
	if err != nil {
		return err
	}
	err = s.finishKey(ctx, key, commit)
	if err == nil && commit && s.server.Load().commitMaySkipStandby {
		// COMMIT PREPARED cannot follow a setting in its transaction, and a pooler keeps no other.
		_, err = s.read(ctx, key)
	}
	return err
}

func (s *store) finishKey(ctx context.Context, key protocol.BranchKey, commit bool) error {
	return s.withConn(ctx, func(send link) error {
		if gid, ok := s.gids.recall(key); ok {
			// The key may have been prepared again since, with other peers.
			if err := finish(ctx, send, gid, commit); !errors.Is(err, resource.ErrNotPrepared) {
				return err
			}
		}
		var gid string
		// Outside a transaction, a pooler could part the statement from its argument.
		find := ask("SELECT gid FROM pg_prepared_xacts WHERE starts_with(gid, $1)", s.gids.stem(key)).into(&gid)
		err := send(ctx, beginCurrent, find, ask("COMMIT"))
		if err != nil {
			return err
		} else if gid == "" {
			return resource.ErrNotPrepared
		}
		return finish(ctx, send, gid, commit)
	})
}

func finish(ctx context.Context, send link, gid string, commit bool) error {
	command := "ROLLBACK PREPARED "
	if commit {
		command = "COMMIT PREPARED "
	}
	err := send(ctx, query{sql: command + quote(gid), waitsIf: "true"})
	switch code(err) {
	case codeUndefinedObject:
		return resource.ErrNotPrepared
	case codeWrongState:
		return sqlstore.Because(resource.ErrBusy, err)
	}
	return err
}

// Mark implements [resource.Resource].
func (d *database) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	s, err := d.store(sqlstore.CheckKey(key), sqlstore.CheckMarker(marker))
	if err != nil {
		return resource.Marker{}, err
	}
	var (
		inserted  int64
		stored    resource.Marker
		watermark string
	)
	queries := brief(ask(s.markers.insertIfNew, s.markers.key(key, string(marker.State), marker.Detail)...).counting(&inserted))
	queries = append(queries, s.markers.readDurably(key, &stored)...)
	queries = append(queries, ask(s.markers.look, s.markers.key(key)...).into(nil, &watermark))

	err = s.withConn(ctx, func(send link) error {
		if err := send(ctx, queries...); err != nil {
			return err
		}
		// The marker that stopped the insert can be swept before it is read.
		swept := stored.State == ""
		switch {
		case (inserted == 1 || swept) && key.Attempt < watermark && marker.State != resource.StateForced:
			return resource.ErrStale
		case swept:
			return resource.ErrBusy
		}
		return send(ctx, commitWork)
	})
	if err != nil {
		return resource.Marker{}, err
	}
	return stored, nil
}

// Read implements [resource.Resource].
func (d *database) Read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	s, err := d.store(sqlstore.CheckKey(key))
	if err != nil {
		return resource.Marker{}, err
	}
	return s.read(ctx, key)
}

func (s *store) read(ctx context.Context, key protocol.BranchKey) (marker resource.Marker, err error) {
	err = s.briefly(ctx, s.markers.readDurably(key, &marker)...)
	if err == nil && marker.State == "" {
		err = resource.ErrNoMarker
	}
	return marker, err
}

// admit checks a claim against what is committed now.
func (s *store) admit(ctx context.Context, claim resource.Claim) error {
	var state, watermark string
	if err := s.briefly(ctx, ask(s.markers.look, s.markers.key(claim.Key)...).into(&state, &watermark)); err != nil {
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
	return s.briefly(ctx, ask(s.markers.put, s.markers.key(peersNote(claim.Key), string(resource.StateNote), peers)...))
}

// Sweep implements [resource.Resource].
func (d *database) Sweep(ctx context.Context, w resource.Watermark) error {
	return d.SweepExcept(ctx, w, "", nil)
}

// SweepExcept is like Sweep, but covers only the attempts at or after from, and spares the attempts in
// keep. An agent calls it to delete markers while older work is still waiting.
func (d *database) SweepExcept(ctx context.Context, w resource.Watermark, from string, keep []string) error {
	s, err := d.store(sqlstore.CheckWatermark(w))
	if err != nil {
		return err
	}
	kept := strings.Join(keep, ",")
	sequence := int64(w.Sequence) //nolint:gosec // A stream never has 2^63 entries.
	err = s.briefly(ctx,
		ask(s.markers.lockWatermark, s.markers.owner, w.Journal, w.Shard),
		ask(s.markers.pin, s.markers.owner, w.Journal, w.Shard, kept),
		ask(s.markers.raise, s.markers.owner, w.Journal, w.Shard, w.Attempt, w.Epoch, sequence),
		ask(s.markers.unpin, s.markers.owner, w.Journal, w.Shard, from, w.Attempt, kept))
	for swept := int64(sqlstore.SweepBatch); swept == sqlstore.SweepBatch && err == nil; {
		err = s.briefly(ctx, ask(s.markers.sweep, s.markers.owner, w.Journal, w.Shard, from, w.Attempt, kept).counting(&swept))
	}
	return err
}
