package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"strings"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// WhereKey selects one marker, with the arguments that [Tables.Key] gives.
const WhereKey = " WHERE owner = ? AND journal = ? AND shard = ? AND attempt = ? AND branch = ?"

const whereJournal = " WHERE owner = ? AND journal = ? AND shard = ?"

// Tables is one owner's view of the marker tables, in the SQL that MySQL and SQLite
// both speak. It holds no connection, so its statements can join any transaction.
type Tables struct {
	Owner string
	// IsDuplicate reports whether an insert failed because the key exists.
	IsDuplicate func(error) bool
}

// Key gives the values of the columns that identify a marker, followed by more.
func (t Tables) Key(key protocol.BranchKey, more ...any) []any {
	return append([]any{t.Owner, key.Journal, key.Shard, key.Attempt, key.Branch}, more...)
}

// Read returns the key's marker, or [resource.ErrNoMarker].
func (t Tables) Read(ctx context.Context, tx Tx, key protocol.BranchKey) (resource.Marker, error) {
	var marker resource.Marker
	err := tx.QueryRowContext(ctx, "SELECT state, detail FROM syncpoint_markers"+WhereKey, t.Key(key)...).
		Scan(&marker.State, &marker.Detail)
	if errors.Is(err, sql.ErrNoRows) {
		err = resource.ErrNoMarker
	}
	return marker, err
}

// Insert adds a marker, or gives [resource.ErrMarked].
func (t Tables) Insert(ctx context.Context, tx Tx, key protocol.BranchKey, marker resource.Marker) error {
	_, err := tx.ExecContext(ctx,
		"INSERT INTO syncpoint_markers (owner, journal, shard, attempt, branch, state, detail) VALUES (?, ?, ?, ?, ?, ?, ?)",
		t.Key(key, string(marker.State), marker.Detail)...)
	if t.IsDuplicate(err) {
		return resource.ErrMarked
	}
	return err
}

// CheckFresh gives [resource.ErrStale] for a key below the watermark, unless its attempt has a pin.
//
// It must read the watermark after the key's marker was inserted or locked. A sweep
// raises the watermark and then deletes markers, so in the other order both the old
// watermark and the absence of the old marker could be seen.
func (t Tables) CheckFresh(ctx context.Context, tx Tx, key protocol.BranchKey) error {
	var stale bool
	err := tx.QueryRowContext(ctx, "SELECT EXISTS (SELECT 1 FROM syncpoint_watermarks"+whereJournal+" AND attempt > ?)"+
		" AND NOT EXISTS (SELECT 1 FROM syncpoint_markers"+WhereKey+")",
		t.Owner, key.Journal, key.Shard, key.Attempt, t.Owner, key.Journal, key.Shard, key.Attempt, capability.Pin).Scan(&stale)
	if stale {
		return resource.ErrStale
	}
	return err
}

// Mark does the work of [resource.Resource.Mark] for a key that was seen to have no
// marker. After an error, tx must be rolled back. Each statement of tx must see all
// that was committed before it.
func (t Tables) Mark(ctx context.Context, tx Tx, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	err := t.Insert(ctx, tx, key, marker)
	switch {
	case errors.Is(err, resource.ErrMarked):
		if marker, err = t.Read(ctx, tx, key); err == nil {
			err = t.Touch(ctx, tx)
		}
	case err == nil && marker.State != resource.StateForced:
		err = t.CheckFresh(ctx, tx, key)
	}
	return marker, err
}

// Touch writes, and leaves the tables as they were. The commit of tx then has to be logged, which
// makes durable all that was logged before it.
func (t Tables) Touch(ctx context.Context, tx Tx) error {
	key := protocol.BranchKey{Journal: resource.PresenceJournal, Attempt: uuid.NewString(), Branch: "touch"}
	if err := t.Insert(ctx, tx, key, resource.Marker{State: resource.StateNote}); err != nil {
		return err
	}
	_, err := tx.ExecContext(ctx, "DELETE FROM syncpoint_markers"+WhereKey, t.Key(key)...)
	return err
}

// Raise stores the watermark unless a higher one is stored, and changes the pins as [capability.Keeper] says.
// Each statement of tx must see all that was committed before it.
func (t Tables) Raise(ctx context.Context, tx Tx, w resource.Watermark, from string, keep []string) error {
	passed, sequence := "", int64(w.Sequence) //nolint:gosec // A stream never has 2^63 entries.
	_, err := tx.ExecContext(ctx,
		"INSERT INTO syncpoint_watermarks (owner, journal, shard, attempt, epoch, seq) VALUES (?, ?, ?, ?, ?, ?)",
		t.Owner, w.Journal, w.Shard, w.Attempt, w.Epoch, sequence)
	if t.IsDuplicate(err) {
		// The row's lock keeps other sweeps out.
		_, err = tx.ExecContext(ctx, "UPDATE syncpoint_watermarks SET seq = seq"+whereJournal, t.Owner, w.Journal, w.Shard)
		if err == nil {
			err = tx.QueryRowContext(ctx, "SELECT attempt FROM syncpoint_watermarks"+whereJournal,
				t.Owner, w.Journal, w.Shard).Scan(&passed)
		}
		if err == nil {
			_, err = tx.ExecContext(ctx,
				"UPDATE syncpoint_watermarks SET attempt = ?, epoch = ?, seq = ?"+whereJournal+" AND (attempt, seq) <= (?, ?)",
				w.Attempt, w.Epoch, sequence, t.Owner, w.Journal, w.Shard, w.Attempt, sequence)
		}
	}
	if err != nil {
		return err
	}
	pin := func(attempt string) protocol.BranchKey {
		return protocol.BranchKey{Journal: w.Journal, Shard: w.Shard, Attempt: attempt, Branch: capability.Pin}
	}
	// A DELETE of a range would wait for the rows of prepared branches.
	covered, args := t.Covered(w, from, keep)
	finished, err := Collect(ctx, tx, func(attempt *string) []any { return []any{attempt} },
		"SELECT attempt FROM syncpoint_markers"+covered+" AND branch = ?", append(args, capability.Pin)...)
	for i := 0; i < len(finished) && err == nil; i++ {
		_, err = tx.ExecContext(ctx, "DELETE FROM syncpoint_markers"+WhereKey, t.Key(pin(finished[i]))...)
	}
	for i := 0; i < len(keep) && err == nil; i++ {
		if keep[i] >= passed {
			err = t.Insert(ctx, tx, pin(keep[i]), resource.Marker{State: resource.StateNote})
		}
	}
	return err
}

// Covered gives the WHERE clause for the markers that a sweep may delete, with its arguments.
func (t Tables) Covered(w resource.Watermark, from string, keep []string) (where string, args []any) {
	args = []any{t.Owner, w.Journal, w.Shard, from, w.Attempt}
	for _, attempt := range keep {
		args = append(args, attempt)
	}
	return whereJournal + " AND attempt >= ? AND attempt < ?" +
		" AND attempt NOT IN (''" + strings.Repeat(", ?", len(keep)) + ") AND state NOT IN " + OpenStates, args
}

// Recover lists the open markers and the watermarks.
func (t Tables) Recover(ctx context.Context, tx Tx) (found resource.Recovery, err error) {
	found.Open, err = Collect(ctx, tx, func(s *resource.Stored) []any {
		return []any{&s.Key.Journal, &s.Key.Shard, &s.Key.Attempt, &s.Key.Branch, &s.State, &s.Detail}
	}, "SELECT journal, shard, attempt, branch, state, detail FROM syncpoint_markers WHERE owner = ? AND state IN "+OpenStates, t.Owner)
	if err != nil {
		return found, err
	}
	found.Watermarks, err = Collect(ctx, tx, func(w *resource.Watermark) []any {
		return []any{&w.Journal, &w.Shard, &w.Attempt, &w.Epoch, &w.Sequence}
	}, "SELECT journal, shard, attempt, epoch, seq FROM syncpoint_watermarks WHERE owner = ?", t.Owner)
	return found, err
}

// Collect runs a query, and scans each row into the fields of a new T.
func Collect[T any](ctx context.Context, tx Tx, fields func(*T) []any, query string, args ...any) ([]T, error) {
	rows, err := tx.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	var all []T
	for rows.Next() {
		var one T
		if err := rows.Scan(fields(&one)...); err != nil {
			return nil, err
		}
		all = append(all, one)
	}
	return all, rows.Err()
}

// Affected gives the number of rows that a statement changed.
func Affected(result sql.Result, err error) (int64, error) {
	if err != nil {
		return 0, err
	}
	return result.RowsAffected()
}

// OneMarker turns the result of an update that found no marker into otherwise.
func OneMarker(result sql.Result, err, otherwise error) error {
	count, err := Affected(result, err)
	if err == nil && count != 1 {
		return otherwise
	}
	return err
}
