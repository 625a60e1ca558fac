package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// SQLTx is the transaction that the operations of an [SQLResource] receive. It has the ExecContext,
// QueryContext, QueryRowContext and PrepareContext methods of *sql.Tx, so it works with GORM and with code
// that sqlc generates. It is the same type as mysql.Tx and sqlite.Tx.
type SQLTx = sqlstore.Tx

// unboundedSessions is how many sessions work at once on a pool that has no limit.
const unboundedSessions = 16

// SQLResource connects an agent to a PostgreSQL database through database/sql.
type SQLResource struct {
	database
	db *sql.DB
}

var _ resource.Resource[SQLTx] = (*SQLResource)(nil)

// NewSQL returns a resource whose sessions use db, a pool of pgx's stdlib driver or of lib/pq. The caller
// still owns the pool: the caller may share it with other code, and must close it. The resource uses the
// same tables as a resource from [New], so replicas of one agent can use either.
//
// The resource holds up to four extra connections of db for commits and rollbacks. Until it is closed, it
// raises the pool's limit of open connections by the same number. It cannot raise the limit of a
// pgxpool.Pool, so if db draws on such a pool, pass that pool to [New] instead.
//
// If the server has synchronous standbys, the role must be a member of pg_read_all_stats.
func NewSQL(db *sql.DB) *SQLResource { return &SQLResource{db: db} }

// Open implements [resource.Resource].
func (r *SQLResource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	if r.db == nil {
		return resource.Traits{}, errors.New("open PostgreSQL: the pool given to postgres.NewSQL is nil")
	}
	return r.open(ctx, owner, func(ctx context.Context, s *store) error {
		s.finishing, s.sessions = newSQLLender(r.db), cmp.Or(ownLimit(r.db), unboundedSessions)
		return s.withConn(ctx, func(send link) error { return checkSeesStandbys(ctx, send) })
	})
}
