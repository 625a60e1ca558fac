package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// Resource is a PostgreSQL database, as an agent uses it.
type Resource struct {
	pool   *pgxpool.Pool
	opened atomic.Pointer[store]
}

var _ resource.Resource[pgx.Tx] = (*Resource)(nil)

// store is what lives from Open to Close.
type store struct {
	// sessions is the caller's pool, unless pooled says that it is a copy for use behind a pooler.
	sessions  *pgxpool.Pool
	pooled    bool
	finishing *pgxpool.Pool
	markers   *markers
	gids      *gids
	// named says that the connections may keep prepared statements.
	named bool
	// reset has the statements that end each session.
	reset []string
	// home is the database and the schema of the tables.
	home string
	// cluster is the SQL for the server's identifier, which a standby shares with its primary.
	cluster string
	server  atomic.Pointer[settings]
}

// settings are those of the server that matter here. Each Recover reads them again.
type settings struct {
	canPrepare bool
	// hasty says that a COMMIT PREPARED that succeeds may not have reached the standbys.
	hasty bool
}

// traits reads the settings outside any transaction, where they are the defaults.
func (s *store) traits(ctx context.Context) (resource.Traits, error) {
	query := "SELECT current_setting('max_prepared_transactions')::int > 0, " + hasStandbys + " AND (" + skipsWaits + " OR " + hidesWarnings + "), " + s.cluster
	var now settings
	var cluster string
	if err := s.withConn(ctx, func(conn *pgxpool.Conn) error {
		return conn.QueryRow(ctx, query).Scan(&now.canPrepare, &now.hasty, &cluster)
	}); err != nil {
		return resource.Traits{}, err
	}
	s.server.Store(&now)
	return resource.Traits{
		Name: "postgres", CanPrepare: now.canPrepare, Sessions: int(s.sessions.Stat().MaxConns()), IsConflict: isConflict, Place: sqlstore.Digest(cluster, s.home),
	}, nil
}

// New returns a resource whose sessions use pool. The pool stays the caller's, to
// share with other code and to close.
func New(pool *pgxpool.Pool) *Resource { return &Resource{pool: pool} }

// Open implements [resource.Resource].
func (r *Resource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	if r.pool == nil {
		return resource.Traits{}, errors.New("open PostgreSQL: the pool given to postgres.New is nil")
	}
	s := &store{sessions: r.pool}
	traits, err := s.open(ctx, owner)
	if err != nil {
		s.close()
		return resource.Traits{}, fmt.Errorf("open PostgreSQL: %w", err)
	}
	r.opened.Swap(s).close()
	return traits, nil
}

func (s *store) open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	name, err := sqlstore.OwnerName(owner)
	if err == nil {
		err = s.connect(ctx)
	}
	if err != nil {
		return resource.Traits{}, err
	}
	var database string
	var version int
	err = s.finishing.QueryRow(ctx, "SELECT current_database(), current_setting('server_version_num')::int").Scan(&database, &version)
	if err = cmp.Or(err, sqlstore.CheckPostgresVersion(version)); err != nil {
		return resource.Traits{}, err
	}
	schema, err := ensureTables(ctx, s.finishing)
	if err != nil {
		return resource.Traits{}, err
	}
	s.cluster = "(SELECT system_identifier::text FROM pg_control_system())"
	if _, err := s.finishing.Exec(ctx, "SELECT "+s.cluster); rejectsTransaction(err) {
		// Some hosts do not show it.
		s.cluster = "''"
	}
	s.markers, s.gids, s.home = newMarkers(schema, name), newGIDs(database, schema, name), database+"."+schema
	return s.traits(ctx)
}

// connect makes the pools. A pooler may give each transaction another server connection, which
// lacks this client's prepared statements and has those of others, so behind one none is kept.
func (s *store) connect(ctx context.Context) error {
	config := s.sessions.Config()
	config.MinConns, config.MinIdleConns = 0, 0
	mode := &config.ConnConfig.DefaultQueryExecMode
	if *mode == pgx.QueryExecModeCacheStatement || *mode == pgx.QueryExecModeDescribeExec {
		pooled, err := isPooled(ctx, config.Copy())
		if err != nil {
			return err
		}
		if pooled {
			*mode = pgx.QueryExecModeCacheDescribe
			config.ConnConfig.DescriptionCacheCapacity = max(config.ConnConfig.DescriptionCacheCapacity, config.ConnConfig.StatementCacheCapacity, 1)
			own, err := pgxpool.NewWithConfig(context.WithoutCancel(ctx), config.Copy())
			if err != nil {
				return err
			}
			s.sessions, s.pooled = own, true
		}
	}
	s.named, s.reset = *mode == pgx.QueryExecModeCacheStatement, resetFor(config)
	// Commits that run side by side share one flush of the log.
	config.MaxConns = min(max(config.MaxConns/2, 4), 16)
	noteCancelledWaits(&config.ConnConfig.Config)
	var err error
	s.finishing, err = pgxpool.NewWithConfig(context.WithoutCancel(ctx), config)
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

// Close implements [resource.Resource]. It leaves the caller's pool open.
func (r *Resource) Close() error {
	r.opened.Swap(nil).close()
	return nil
}

func (s *store) close() {
	if s != nil && s.finishing != nil {
		s.finishing.Close()
	}
	if s != nil && s.pooled {
		// Close waits for the sessions that are still open, which only their users can end.
		go s.sessions.Close()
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
