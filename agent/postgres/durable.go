package postgres

import (
	"errors"
	"regexp"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// PostgreSQL commits first, and then waits for its synchronous standbys. If that wait is
// cancelled, or the server restarts, the commit shows although a failover can still take it
// back. A cancelled COMMIT even succeeds, with no more than a warning.

const (
	hasStandbys = "current_setting('synchronous_standby_names') <> ''"
	skipsWaits  = "current_setting('synchronous_commit') IN ('off', 'local')"
	// hidesWarnings would keep a cancelled wait from the client.
	hidesWarnings = "current_setting('client_min_messages') = 'error'"

	// commitDurably has the transaction's commit wait for the disk and the standbys.
	commitDurably = "CASE WHEN " + skipsWaits + " THEN set_config('synchronous_commit', 'on', true) END," +
		" CASE WHEN " + hidesWarnings + " THEN set_config('client_min_messages', 'warning', true) END"

	// failIfForeign fails in a transaction that has written through a foreign table. The other
	// server commits apart from this one, so that write could stay without the marker.
	failIfForeign = "CASE WHEN EXISTS (SELECT FROM pg_foreign_table) THEN" +
		" (SELECT ('syncpoint: a write to <' || ftrelid::regclass || '>')::int" +
		" FROM pg_locks JOIN pg_foreign_table ON ftrelid = relation WHERE pid = pg_backend_pid() AND " + isWriteLock + " LIMIT 1) END"
	isWriteLock = "mode NOT IN ('AccessShareLock', 'RowShareLock')"

	// lastCheck comes after a transaction's work, which may have changed the settings.
	lastCheck = commitDurably + ", " + failIfForeign
)

var foreignTable = regexp.MustCompile(`syncpoint: a write to <(.*)>`)

// lastCheckFailure translates the error of lastCheck.
func lastCheckFailure(err error) error {
	if name := foreignTable.FindStringSubmatch(err.Error()); name != nil {
		return sqlstore.ForeignWrite(name[1])
	}
	return err
}

// standbyWait is the routine whose warning says that the wait was cancelled.
const standbyWait = "SyncRepWaitForLSN"

var errUnreplicated = errors.New("the wait for the synchronous standby was cancelled, so a failover could still lose the commit")

// noteCancelledWaits has the connections of a pool remember the warning, for cancelledWait.
func noteCancelledWaits(config *pgconn.Config) {
	next := config.OnNotice
	config.OnNotice = func(conn *pgconn.PgConn, notice *pgconn.Notice) {
		if notice.Routine == standbyWait {
			conn.CustomData()[standbyWait] = true
		}
		if next != nil {
			next(conn, notice)
		}
	}
}

// cancelledWait gives errUnreplicated if the connection has had the warning since the last call.
func cancelledWait(conn *pgconn.PgConn) error {
	if conn.CustomData()[standbyWait] == nil {
		return nil
	}
	delete(conn.CustomData(), standbyWait)
	return errUnreplicated
}
