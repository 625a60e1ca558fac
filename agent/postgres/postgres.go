package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

// Resource connects an agent to a PostgreSQL database through pgx.
type Resource struct {
	database
	pool *pgxpool.Pool
}

var _ resource.Resource[pgx.Tx] = (*Resource)(nil)

// pgxSessions says where the sessions of a [Resource] run, and how.
type pgxSessions struct {
	// pool is the caller's, unless pooled says that it is a copy for use behind a pooler.
	pool   *pgxpool.Pool
	pooled bool
	// named says that the connections may keep prepared statements.
	named bool
	// reset has the statements that end each session.
	reset []string
}

// New returns a resource whose sessions use pool. The caller still owns the pool: the caller may share it
// with other code, and must close it.
func New(pool *pgxpool.Pool) *Resource { return &Resource{pool: pool} }

// Open implements [resource.Resource].
func (r *Resource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	if r.pool == nil {
		return resource.Traits{}, errors.New("open PostgreSQL: the pool given to postgres.New is nil")
	}
	return r.open(ctx, owner, r.connect)
}

// connect creates the pools. Behind a pooler, no prepared statements are kept: each transaction may get a
// different server connection, which lacks this client's statements and has other clients' statements.
func (r *Resource) connect(ctx context.Context, s *store) error {
	config := r.pool.Config()
	s.pgx, s.sessions = &pgxSessions{pool: r.pool}, int(config.MaxConns)
	config.MinConns, config.MinIdleConns = 0, 0
	mode := &config.ConnConfig.DefaultQueryExecMode
	if *mode == pgx.QueryExecModeCacheStatement || *mode == pgx.QueryExecModeDescribeExec {
		pooled, err := isPooled(ctx, config.Copy())
		if err != nil {
			return err
		}
		if pooled {
			*mode = pgx.QueryExecModeCacheDescribe
			capacity := max(config.ConnConfig.DescriptionCacheCapacity, config.ConnConfig.StatementCacheCapacity, 1)
			config.ConnConfig.DescriptionCacheCapacity = capacity
			own, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config.Copy())
			if err != nil {
				return err
			}
			s.pgx.pool, s.pgx.pooled = own, true
		}
	}
	s.pgx.named, s.pgx.reset = *mode == pgx.QueryExecModeCacheStatement, resetFor(config)
	// Commits that run side by side share one flush of the log.
	config.MaxConns = min(max(config.MaxConns/2, 4), 16)
	noteCancelledWaits(&config.ConnConfig.Config)
	finishing, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err == nil {
		s.finishing = pgxLender{finishing}
	}
	return err
}

// isPooled relies on a pooler making up the process id that it gives a client. It takes no
// connection from the caller's pool, which may have none free.
func isPooled(ctx context.Context, config *pgxpool.Config) (bool, error) {
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return false, err
	}
	defer pool.Close()
	var given, actual uint32
	err = pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		given = conn.Conn().PgConn().PID()
		return conn.QueryRow(ctx, "SELECT pg_backend_pid()", pgx.QueryExecModeExec).Scan(&actual)
	})
	return given != actual, err
}
