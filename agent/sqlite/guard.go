package sqlite

import (
	"database/sql"
	"fmt"
	"sync/atomic"

	modernc "modernc.org/sqlite"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// guard lets a session's connection commit only when the session says so.
//
// After some errors SQLite rolls back by itself, and then commits each further
// statement on its own. An operation that ignored the error would leave half of its
// work behind, without a marker.
type guard struct {
	mayCommit  atomic.Bool
	rolledBack atomic.Bool
}

// watch replaces the guard of the connection's previous session.
func (g *guard) watch(conn *sql.Conn) error {
	return conn.Raw(func(raw any) error {
		hooks, ok := sqlstore.Unwrap(raw).(modernc.HookRegisterer)
		if !ok {
			return fmt.Errorf("%T has no commit hook", sqlstore.Unwrap(raw))
		}
		hooks.RegisterRollbackHook(func() { g.rolledBack.Store(true) })
		hooks.RegisterCommitHook(func() int32 {
			if g.mayCommit.Load() && !g.rolledBack.Load() {
				return 0
			}
			return 1 // Turns the commit into a rollback.
		})
		return nil
	})
}
