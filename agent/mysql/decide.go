package mysql

import (
	"cmp"
	"context"
	"database/sql"
	"fmt"
	"slices"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/mysqlerr"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// handoverTime is the time allowed for InnoDB to take over a branch from a connection that the rest of the
// server already reports as closed. An ordinary account cannot see when the handover is complete. Safety
// depends on checkSettled, not on this time.
const handoverTime = 100 * time.Millisecond

var errUnsettled = fmt.Errorf("%w: the server holds the branch's changes although XA RECOVER does not list it;"+
	" if that lasts, restart the server, which finds the branch again", resource.ErrBusy)

// Finish implements [resource.Resource].
func (r *Resource) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	s, err := r.store(sqlstore.CheckKey(key))
	if err != nil {
		return err
	}
	if conn := s.held.take(key); conn != nil {
		if _, err := conn.ExecContext(ctx, s.xids.decision(key, commit)); err == nil {
			_ = conn.Close() // Only returns it to the pool.
			return nil
		}
		// The server can tell another connection what became of the branch.
		sqlstore.Discard(conn)
	}

	var row newestRow
	err = s.briefly(ctx, func(conn *sql.Conn) (err error) {
		row, err = s.checkDetached(ctx, conn, key)
		return err
	})
	if err == nil {
		err = s.finishDetached(ctx, key, commit || row.onePhase)
	}
	if err == nil && row.onePhase {
		return resource.ErrNotPrepared
	}
	return err
}

// finishDetached finishes a branch whose connection has closed.
func (s *store) finishDetached(ctx context.Context, key protocol.BranchKey, commit bool) error {
	if !backoff.Wait(ctx, handoverTime) {
		return ctx.Err()
	}
	err := withConn(ctx, s.finishing, func(conn *sql.Conn) error {
		_, err := conn.ExecContext(ctx, s.xids.decision(key, commit))
		switch {
		case mysqlerr.Number(err) == codeUnknownXID:
			// The answer is the same for a branch that another connection holds.
			if _, err := s.checkDetached(ctx, conn, key); err != nil {
				return err
			}
			return resource.ErrBusy
		case isRolledBack(err) && commit:
			return sqlstore.Because(resource.ErrNotPrepared, err)
		case isRolledBack(err):
			return nil
		}
		return err
	})
	if err != nil {
		return err
	}
	return s.briefly(ctx, func(conn *sql.Conn) error { return s.checkSettled(ctx, conn, key) })
}

// checkDetached gives the marker's row if the branch is prepared and its connection has closed.
func (s *store) checkDetached(ctx context.Context, conn *sql.Conn, key protocol.BranchKey) (row newestRow, err error) {
	prepared, err := s.xids.list(ctx, conn)
	if err != nil {
		return row, err
	}
	if !slices.Contains(prepared, key) {
		return row, cmp.Or(s.checkSettled(ctx, conn, key), resource.ErrNotPrepared)
	}
	if row, err = s.markers.peek(ctx, conn, key); err == nil && row.connected {
		err = resource.ErrBusy
	}
	return row, err
}

// checkSettled makes sure that no session's finished marker is still uncommitted.
// MariaDB can report a branch as committed, or as unknown, while InnoDB has it prepared.
func (s *store) checkSettled(ctx context.Context, conn *sql.Conn, key protocol.BranchKey) error {
	row, err := s.markers.peek(ctx, conn, key)
	if err != nil || row.holder == "" || row.state == stateClaimed {
		return err
	}
	free, err := s.markers.isFree(ctx, inlined{conn}, key)
	if err == nil && !free {
		return errUnsettled
	}
	return err
}
