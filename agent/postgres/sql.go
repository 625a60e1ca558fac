package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// SQLTx is what the operations of an [SQLResource] run their statements on. It has ExecContext,
// QueryContext, QueryRowContext and PrepareContext as *sql.Tx has them, so it fits GORM and code
// that sqlc generates. It is the same type as mysql.Tx and sqlite.Tx.
type SQLTx = sqlstore.Tx

// unboundedSessions is how many sessions work at once on a pool that has no limit.
const unboundedSessions = 16

// SQLResource is a PostgreSQL database, as an agent uses it through database/sql.
type SQLResource struct {
	database
	db *sql.DB
}

var _ resource.Resource[SQLTx] = (*SQLResource)(nil)

// NewSQL returns a resource whose sessions use db, a pool of pgx's stdlib driver or of lib/pq. The
// pool stays the caller's, to share with other code and to close. The resource has the same tables
// as one from [New], so the two can serve replicas of one agent.
//
// The resource holds up to four further connections of db for commits and rollbacks, and raises
// the pool's limit of open connections by as many until it is closed. For a db that draws on a
// pgxpool.Pool, whose limit it cannot raise, give that pool to [New].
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
