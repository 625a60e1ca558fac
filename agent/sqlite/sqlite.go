package sqlite

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	modernc "modernc.org/sqlite"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// Tx is the transaction that operations receive. It has the ExecContext, QueryContext, QueryRowContext and
// PrepareContext methods of *sql.Tx, so it works with code that sqlc generates. It is the same type as
// mysql.Tx.
type Tx = sqlstore.Tx

// connectionSettings apply to every connection. A transaction takes the write lock at
// once, since SQLite cannot wait for it after the transaction has read. Without
// fullfsync, macOS does not sync to the disk itself.
const connectionSettings = "_txlock=immediate&_pragma=busy_timeout(5000)" +
	"&_pragma=synchronous(FULL)&_pragma=fullfsync(ON)&_pragma=foreign_keys(ON)"

// Resource connects an agent to an SQLite file.
type Resource struct {
	path      string
	connector driver.Connector
	db        func() *sql.DB
	opened    atomic.Pointer[store]
}

var _ resource.Resource[Tx] = (*Resource)(nil)

// Open returns a resource for the file at path, and creates the file if it is missing. The path is a file
// name, not a URI.
func Open(path string) (*Resource, error) {
	if path == "" || path == ":memory:" {
		return nil, errors.New("open SQLite: give the path of a file, as markers must outlast the process")
	}
	absolute, err := filepath.Abs(path)
	if err != nil {
		return nil, fmt.Errorf("open SQLite file %s: %w", path, err)
	}
	uri := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(absolute), "/"), RawQuery: connectionSettings}
	connector, err := modernc.NewConnector(uri.String())
	if err == nil {
		err = useWAL(connector)
	}
	if err != nil {
		return nil, fmt.Errorf("open SQLite file %s: %w", path, err)
	}
	return &Resource{path: path, connector: connector, db: sync.OnceValue(func() *sql.DB { return sql.OpenDB(connector) })}, nil
}

// useWAL sets the journal mode, which the file remembers.
func useWAL(connector driver.Connector) error {
	ctx := context.Background()
	db := sql.OpenDB(connector)
	var mode string
	// SQLite does not always wait when two connections change the mode at once.
	err := sqlstore.WhileBusy(ctx, sqlstore.OpenWait, func() error {
		return busyOnConflict(db.QueryRowContext(ctx, "PRAGMA journal_mode = WAL").Scan(&mode))
	})
	if err == nil && mode != "wal" {
		err = fmt.Errorf("its journal mode stays %q: put it on a local file system, where WAL works", mode)
	}
	return errors.Join(err, db.Close())
}

// DB returns a connection pool on the same file, for creating tables and for reading. The pool works
// whether or not an agent has the resource open, and the caller must close it. An operation must not write
// through the pool, because the operation's own session holds the write lock.
func (r *Resource) DB() *sql.DB { return r.db() }

// store is the state of a resource between Open and Close.
type store struct {
	sessions  *sql.DB
	finishing *sql.DB
	// readers is apart from finishing so that reads never wait behind a write.
	readers *sql.DB
	// writer queues this process's writers, where SQLite would have them poll and let
	// one starve. Sessions queue for their one connection first, so at most one of
	// them is ever ahead of a finishing method.
	writer sqlstore.Slots
	// claims has the keys of the sessions that work or wait.
	claims  sync.Map
	markers markers
}

// Open implements [resource.Resource].
func (r *Resource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	name, err := sqlstore.OwnerName(owner)
	if err != nil {
		return resource.Traits{}, fmt.Errorf("open SQLite file %s: %w", r.path, err)
	}
	s := &store{
		sessions:  sqlstore.SessionPool(r.connector, sessionSetup),
		finishing: sqlstore.Pool(r.connector, "PRAGMA busy_timeout = 0"),
		readers:   sqlstore.Pool(r.connector, busyTimeout(sqlstore.BriefWait)),
		writer:    make(sqlstore.Slots, 1),
		markers:   markers{sqlstore.Tables{Owner: name, IsDuplicate: isDuplicate}},
	}
	s.sessions.SetMaxOpenConns(1)
	s.readers.SetMaxOpenConns(2)
	if err := sqlstore.WhileBusy(ctx, sqlstore.OpenWait, func() error { return s.ensureTables(ctx) }); err != nil {
		return resource.Traits{}, errors.Join(fmt.Errorf("open SQLite file %s: %w", r.path, err), s.close())
	}
	return resource.Traits{Name: "sqlite", Sessions: 1, IsConflict: isConflict, IsConstraint: isConstraint}, r.opened.Swap(s).close()
}

// Close implements [resource.Resource]. It leaves the pool of [Resource.DB] open.
func (r *Resource) Close() error { return r.opened.Swap(nil).close() }

func (s *store) close() error {
	if s == nil {
		return nil
	}
	return errors.Join(s.sessions.Close(), s.finishing.Close(), s.readers.Close())
}

// store returns the open store, unless one of the checks of a call's arguments failed.
func (r *Resource) store(checks ...error) (*store, error) {
	s := r.opened.Load()
	if s == nil {
		return nil, sqlstore.ErrClosed
	}
	return s, errors.Join(checks...)
}
