package sqlite

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// markers is one owner's SQL on the marker tables. It holds no connection, so its
// statements can join any transaction that has the write lock.
type markers struct{ sqlstore.Tables }

// admit checks a claim. The write lock keeps the answer true until the commit.
func (m markers) admit(ctx context.Context, tx Tx, claim resource.Claim) error {
	marker, err := m.Read(ctx, tx, claim.Key)
	switch {
	case err != nil && !errors.Is(err, resource.ErrNoMarker):
		return err
	case marker.State != claim.From:
		return resource.ErrMarked
	case claim.From == "":
		return m.CheckFresh(ctx, tx, claim.Key)
	}
	return nil
}

// write stores the marker of an admitted claim.
func (m markers) write(ctx context.Context, tx Tx, claim resource.Claim, marker resource.Marker) error {
	if claim.From == "" {
		return m.Insert(ctx, tx, claim.Key, marker)
	}
	result, err := tx.ExecContext(ctx, "UPDATE syncpoint_markers SET state = ?, detail = ?"+sqlstore.WhereKey+" AND state = ?",
		append([]any{string(marker.State), marker.Detail}, m.Key(claim.Key, string(claim.From))...)...)
	return sqlstore.OneMarker(result, err, resource.ErrMarked)
}

// sweep deletes one batch.
func (m markers) sweep(ctx context.Context, tx Tx, w resource.Watermark, from string, keep []string) (int64, error) {
	covered, args := m.Covered(w, from, keep)
	return sqlstore.Affected(tx.ExecContext(ctx,
		"DELETE FROM syncpoint_markers WHERE rowid IN (SELECT rowid FROM syncpoint_markers"+covered+" LIMIT ?)",
		append(args, sqlstore.SweepBatch)...))
}
