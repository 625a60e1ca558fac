package mysql

import (
	"context"
	"database/sql"
	"errors"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// stateClaimed is the state of a session's marker until the session ends. It is never
// committed, so a session that finds it knows that its transaction is still whole.
const stateClaimed = "claimed"

// byKey keeps the optimizer off the index on state, where it could lock gaps.
const byKey = "syncpoint_markers FORCE INDEX (PRIMARY)"

// markers is one owner's SQL on the marker tables. It holds no connection, so its
// statements can join any transaction.
type markers struct{ sqlstore.Tables }

// claim writes the marker's row at the start of a transaction, and so locks it. For
// new work, CheckFresh must follow.
func (m markers) claim(ctx context.Context, tx Tx, claim resource.Claim) error {
	if claim.From != "" {
		result, err := tx.ExecContext(ctx,
			"UPDATE "+byKey+" SET state = '"+stateClaimed+"', holder = "+holderVariable+sqlstore.WhereKey+" AND state = ?",
			m.Key(claim.Key, string(claim.From))...)
		return busyOnConflict(sqlstore.OneMarker(result, err, resource.ErrMarked))
	}
	_, err := tx.ExecContext(ctx, "INSERT INTO syncpoint_markers (owner, journal, shard, attempt, branch, state, holder)"+
		" VALUES (?, ?, ?, ?, ?, '"+stateClaimed+"', "+holderVariable+")", m.Key(claim.Key)...)
	if isDuplicate(err) {
		return resource.ErrMarked
	}
	return busyOnConflict(err)
}

// errClaimGone says that the row that claim wrote was rolled back.
var errClaimGone = errors.New("the transaction was rolled back")

func (m markers) checkClaimed(ctx context.Context, tx Tx, key protocol.BranchKey) error {
	err := tx.QueryRowContext(ctx, "SELECT 1 FROM "+byKey+sqlstore.WhereKey+" AND state = '"+stateClaimed+"'", m.Key(key)...).Scan(new(int))
	if errors.Is(err, sql.ErrNoRows) {
		return errClaimGone
	}
	return err
}

// fill turns the row that claim wrote into the marker. Peers is JSON, or empty for work that commits
// in one phase, which is how that is known if it comes back prepared.
func (m markers) fill(ctx context.Context, tx Tx, key protocol.BranchKey, marker resource.Marker, peers []byte) error {
	result, err := tx.ExecContext(ctx,
		"UPDATE "+byKey+" SET state = ?, detail = ?, peers = ?"+sqlstore.WhereKey+" AND state = '"+stateClaimed+"'",
		append([]any{string(marker.State), marker.Detail, peers}, m.Key(key)...)...)
	return sqlstore.OneMarker(result, err, errClaimGone)
}

// newestRow is a marker's row as last written, committed or not. It is zero if there
// is none.
type newestRow struct {
	state string
	// holder is empty unless a session wrote the row.
	holder    string
	connected bool
	peers     []byte
	// onePhase says that its session has asked to commit, and not to prepare.
	onePhase bool
}

func (m markers) peek(ctx context.Context, conn *sql.Conn, key protocol.BranchKey) (row newestRow, err error) {
	var detail string
	err = transact(ctx, conn, sql.LevelReadUncommitted, func(tx Tx) error {
		return tx.QueryRowContext(ctx,
			"SELECT state, COALESCE(holder, ''), IF(holder IS NULL, 0, IS_USED_LOCK(CONVERT(holder USING ascii)) IS NOT NULL), peers,"+
				" COALESCE(LEFT(detail, 32), '') FROM syncpoint_markers"+sqlstore.WhereKey, m.Key(key)...).
			Scan(&row.state, &row.holder, &row.connected, &row.peers, &detail)
	})
	switch {
	case errors.Is(err, sql.ErrNoRows):
		return row, nil
	case err != nil || row.holder == "" || row.state == stateClaimed:
		return row, err
	case strings.HasPrefix(row.holder, holderPrefix):
		row.onePhase = len(row.peers) == 0
		return row, nil
	}
	// An agent with the older prefix writes peers in every row. It prepares only new markers of two kinds.
	if _, err = m.Read(ctx, inlined{conn}, key); !errors.Is(err, resource.ErrNoMarker) {
		row.onePhase = true
		return row, err
	}
	row.onePhase = row.state != string(resource.StateCommitted) || (detail != "" && detail != `{"delegates":true}`)
	return row, nil
}

// isFree reports whether the key has a row that no transaction has locked.
func (m markers) isFree(ctx context.Context, tx Tx, key protocol.BranchKey) (bool, error) {
	err := tx.QueryRowContext(ctx, "SELECT 1 FROM "+byKey+sqlstore.WhereKey+" FOR UPDATE SKIP LOCKED", m.Key(key)...).Scan(new(int))
	if errors.Is(err, sql.ErrNoRows) {
		return false, nil
	}
	return err == nil, err
}

// sweep deletes one batch. A DELETE waits for every locked row that it passes, and
// one may belong to a prepared branch, so it is led to each free row by its key.
func (m markers) sweep(ctx context.Context, tx Tx, w resource.Watermark, from string, keep []string) (int64, error) {
	covered, args := m.Covered(w, from, keep)
	return sqlstore.Affected(tx.ExecContext(ctx, `DELETE marker FROM (
			SELECT owner, journal, shard, attempt, branch FROM `+byKey+covered+`
			LIMIT ? FOR UPDATE SKIP LOCKED
		) AS free STRAIGHT_JOIN syncpoint_markers AS marker FORCE INDEX (PRIMARY)
		ON marker.owner = free.owner AND marker.journal = free.journal AND marker.shard = free.shard
			AND marker.attempt = free.attempt AND marker.branch = free.branch`,
		append(args, sqlstore.SweepBatch)...))
}
