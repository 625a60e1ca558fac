package mysql

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"sync/atomic"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// Tx is the transaction that operations receive. It has the ExecContext, QueryContext, QueryRowContext and
// PrepareContext methods of *sql.Tx, so it works with code that sqlc generates. It is the same type as
// sqlite.Tx.
type Tx = sqlstore.Tx

// DefaultSessions is the number of concurrent sessions, unless [WithSessions] sets another.
const DefaultSessions = 16

const sidePoolSize = 4

// Resource connects an agent to a MySQL or MariaDB database.
type Resource struct {
	connector driver.Connector
	sessions  int
	opened    atomic.Pointer[store]
}

var _ resource.Resource[Tx] = (*Resource)(nil)

// Option changes a setting of [Open].
type Option func(*Resource)

// WithSessions sets the number of concurrent sessions. The minimum is one.
func WithSessions(count int) Option { return func(r *Resource) { r.sessions = count } }

// Open returns a resource for a DSN of github.com/go-sql-driver/mysql, which must name a database. Open
// does not connect. The agent connects later, and retries if that fails.
func Open(dsn string, options ...Option) (*Resource, error) {
	r := &Resource{sessions: DefaultSessions}
	for _, option := range options {
		option(r)
	}
	if r.sessions < 1 {
		return nil, fmt.Errorf("open MySQL: %d sessions are too few: give at least one", r.sessions)
	}
	config, err := gomysql.ParseDSN(dsn)
	if err != nil {
		return nil, fmt.Errorf("open MySQL: %w", err)
	}
	if config.DBName == "" {
		return nil, errors.New("open MySQL: the DSN names no database: write it as user:password@tcp(host:3306)/database")
	}
	config.ClientFoundRows = true
	if r.connector, err = gomysql.NewConnector(config); err != nil {
		return nil, fmt.Errorf("open MySQL: %w", err)
	}
	return r, nil
}

// store is the state of a resource between Open and Close.
type store struct {
	// slots bounds the sessions. Their pool has no bound of its own, so that the
	// connections of prepared branches take nothing from them.
	slots    sqlstore.Slots
	sessions *sql.DB
	held     *heldBranches
	// lookups shows sessions the present watermark.
	lookups   *sql.DB
	finishing *sql.DB

	markers markers
	xids    xids
	engines *sqlstore.Engines
	place   string
	server  atomic.Pointer[settings]
}

// settings holds the server settings that the resource depends on. Each Recover reads them again.
type settings struct{ binlog, canPrepare bool }

func (s *store) traits(ctx context.Context, tx Tx) (resource.Traits, error) {
	var version string
	if err := tx.QueryRowContext(ctx, "SELECT VERSION()").Scan(&version); err != nil {
		return resource.Traits{}, err
	}
	format, err := sqlstore.MySQLLogFormat(ctx, tx)
	if err != nil {
		return resource.Traits{}, err
	}
	canPrepare, err := sqlstore.CheckMySQLLog(version, format)
	s.server.Store(&settings{binlog: format != "", canPrepare: canPrepare})
	traits := resource.Traits{
		Name:         "mysql",
		CanPrepare:   canPrepare,
		Sessions:     cap(s.slots),
		IsConflict:   isConflict,
		IsConstraint: isConstraint,
		Place:        s.place,
	}
	return traits, cmp.Or(sqlstore.CheckMySQLVersion(version), err)
}

// Open implements [resource.Resource].
func (r *Resource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	s := &store{
		slots:     make(sqlstore.Slots, r.sessions),
		sessions:  sqlstore.SessionPool(r.connector, sessionSetup...),
		held:      newHeldBranches(2 * r.sessions),
		lookups:   sidePool(r.connector),
		finishing: sidePool(r.connector),
	}
	s.sessions.SetMaxIdleConns(3 * r.sessions)
	s.sessions.SetConnMaxIdleTime(abandonedAfter / 3)
	traits, err := s.open(ctx, owner)
	if err != nil {
		return resource.Traits{}, errors.Join(fmt.Errorf("open MySQL: %w", err), s.close())
	}
	return traits, r.opened.Swap(s).close()
}

// sidePool opens connections that see the present and hardly wait for locks. Only
// MariaDB, which reads the comment, can do with less than a second.
func sidePool(connector driver.Connector) *sql.DB {
	pool := sqlstore.Pool(connector,
		"SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED",
		"SET autocommit = 1, completion_type = 0, lock_wait_timeout = 1, innodb_lock_wait_timeout = 1 /*M! - 1 */")
	pool.SetMaxOpenConns(sidePoolSize)
	pool.SetMaxIdleConns(sidePoolSize)
	return pool
}

func (s *store) open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	name, err := sqlstore.OwnerName(owner)
	if err != nil {
		return resource.Traits{}, err
	}
	var database string
	if err := s.finishing.QueryRowContext(ctx, "SELECT DATABASE()").Scan(&database); err != nil {
		return resource.Traits{}, err
	}
	s.markers = markers{sqlstore.Tables{Owner: name, IsDuplicate: isDuplicate}}
	s.xids, s.place = newXIDs(database, name), sqlstore.Digest(database)
	s.engines = &sqlstore.Engines{DB: s.lookups, Schema: database}
	traits, err := s.traits(ctx, s.finishing)
	if err != nil {
		return traits, err
	}
	create := func() error { return busyOnConflict(ensureTables(ctx, s.finishing)) }
	if err := sqlstore.WhileBusy(ctx, sqlstore.OpenWait, create); err != nil {
		return traits, err
	}
	// The tables may have been made beforehand, or with another engine in place of a missing InnoDB.
	_, err = s.engines.Check(ctx, "DELETE FROM syncpoint_markers, syncpoint_watermarks")
	if errors.Is(err, resource.ErrAborted) {
		err = sqlstore.Because(resource.ErrIncompatible, err)
	}
	return traits, err
}

// Close implements [resource.Resource].
func (r *Resource) Close() error { return r.opened.Swap(nil).close() }

func (s *store) close() error {
	if s == nil {
		return nil
	}
	s.held.close()
	return errors.Join(s.sessions.Close(), s.lookups.Close(), s.finishing.Close())
}

// store returns the open store, unless one of the checks of a call's arguments failed.
func (r *Resource) store(checks ...error) (*store, error) {
	s := r.opened.Load()
	if s == nil {
		return nil, sqlstore.ErrClosed
	}
	return s, errors.Join(checks...)
}
