package postgres

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/sqlstore"
)

// Resource is a PostgreSQL database, as an agent uses it.
type Resource struct {
	pool   *pgxpool.Pool
	opened atomic.Pointer[store]
}

var _ resource.Resource[pgx.Tx] = (*Resource)(nil)

// store is what lives from Open to Close.
type store struct {
	finishing  *pgxpool.Pool
	markers    *markers
	gids       *gids
	canPrepare bool
	// named says that the pool may keep prepared statements, which some proxies forbid.
	named bool
}

// New returns a resource whose sessions use pool. The pool stays the caller's, to
// share with other code and to close.
func New(pool *pgxpool.Pool) *Resource { return &Resource{pool: pool} }

// Open implements [resource.Resource].
func (r *Resource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	if r.pool == nil {
		return resource.Traits{}, errors.New("open PostgreSQL: the pool given to postgres.New is nil")
	}
	config := r.pool.Config().Copy()
	sessions := config.MaxConns
	// Commits that run side by side share one flush of the log.
	config.MaxConns = min(max(sessions/2, 4), 16)
	config.MinConns, config.MinIdleConns = 0, 0
	finishing, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
	if err != nil {
		return resource.Traits{}, fmt.Errorf("open PostgreSQL: %w", err)
	}
	s := &store{finishing: finishing, named: config.ConnConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement}
	if err := s.open(ctx, owner); err != nil {
		s.close()
		return resource.Traits{}, fmt.Errorf("open PostgreSQL: %w", err)
	}
	r.opened.Swap(s).close()
	return resource.Traits{Name: "postgres", CanPrepare: s.canPrepare, Sessions: int(sessions), IsConflict: isConflict}, nil
}

func (s *store) open(ctx context.Context, owner resource.Owner) error {
	name, err := sqlstore.OwnerName(owner)
	if err != nil {
		return err
	}
	var database string
	var version int
	err = s.finishing.QueryRow(ctx, `SELECT current_database(), current_setting('server_version_num')::int,
		current_setting('max_prepared_transactions')::int > 0`).Scan(&database, &version, &s.canPrepare)
	if err != nil {
		return err
	}
	if err := sqlstore.CheckPostgresVersion(version); err != nil {
		return err
	}
	schema, err := ensureTables(ctx, s.finishing)
	if err != nil {
		return err
	}
	s.markers = newMarkers(schema, name)
	s.gids = newGIDs(database, schema, name)
	return nil
}

// Close implements [resource.Resource]. It leaves the caller's pool open.
func (r *Resource) Close() error {
	r.opened.Swap(nil).close()
	return nil
}

func (s *store) close() {
	if s != nil {
		s.finishing.Close()
	}
}

// store returns the open store, unless one of the checks of a call's arguments failed.
func (r *Resource) store(checks ...error) (*store, error) {
	s := r.opened.Load()
	if s == nil {
		return nil, sqlstore.ErrClosed
	}
	return s, errors.Join(checks...)
}
