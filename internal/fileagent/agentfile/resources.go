package agentfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Agent is an [agent.Agent], whatever its resource.
type Agent interface {
	Run(ctx context.Context) error
	Ready() error
	InDoubt(ctx context.Context) ([]agent.Doubt, error)
	Force(ctx context.Context, attempt string, outcome protocol.Outcome, by string) error
}

// Open makes the file's agent, whether or not its database server runs yet. Call release
// when the agent has stopped.
func (f *File) Open(ctx context.Context, conn *nats.Conn) (a Agent, release func(), err error) {
	return f.open(ctx, f, conn)
}

// OpenOffline is [File.Open] for InDoubt and Force, which need no NATS. It makes no SQLite file,
// since in the wrong folder a new one would show that nothing is in doubt.
func (f *File) OpenOffline(ctx context.Context) (a Agent, release func(), err error) {
	if f.path != "" {
		if _, err := os.Stat(f.path); err != nil {
			return nil, nil, fmt.Errorf("find the SQLite file: %w; run this in the agent's working directory", err)
		}
	}
	return f.open(ctx, f, nil)
}

type opener func(ctx context.Context, f *File, conn *nats.Conn) (a Agent, release func(), err error)

const (
	defaultSessions = mysql.DefaultSessions
	maxSessions     = 10_000
)

// resources has the keys that give an agent its resource.
var resources = map[string]struct {
	dialect sqltext.Dialect
	// configure checks the key's value, and touches nothing. Sessions is zero if not given.
	configure func(address string, sessions int32) (opener, error)
	schema    func() string
}{
	"postgres": {sqltext.Postgres, configurePostgres, postgres.Schema},
	"mysql":    {sqltext.MySQL, configureMySQL, mysql.Schema},
	"sqlite":   {sqltext.SQLite, configureSQLite, sqlite.Schema},
}

// Schema gives the SQL that makes the marker tables in the file's kind of database.
func (f *File) Schema() (string, error) {
	kind, isDatabase := resources[f.Resource]
	if !isDatabase {
		return "", fmt.Errorf("an agent on %s has no tables", f.Resource)
	}
	return kind.schema(), nil
}

func configurePostgres(dsn string, sessions int32) (opener, error) {
	config, err := postgresConfig(dsn, sessions)
	return func(ctx context.Context, f *File, conn *nats.Conn) (Agent, func(), error) {
		pool, err := pgxpool.NewWithConfig(ctx, config.Copy())
		if err != nil {
			return nil, nil, fmt.Errorf("open PostgreSQL: %w", err)
		}
		return newAgent(f, conn, postgres.New(pool), sqlop.Postgres()), pool.Close, nil
	}, err
}

func configureMySQL(address string, sessions int32) (opener, error) {
	dsn, err := mysqlDSN(address)
	return func(_ context.Context, f *File, conn *nats.Conn) (Agent, func(), error) {
		res, err := mysql.Open(dsn, mysql.WithSessions(int(cmp.Or(sessions, defaultSessions))))
		if err != nil {
			return nil, nil, err
		}
		return &countChecker{Agent: newAgent(f, conn, res, sqlop.MySQL()), file: f}, func() {}, nil
	}, err
}

func configureSQLite(path string, sessions int32) (opener, error) {
	switch {
	case path == "" || path == ":memory:":
		return nil, errors.New("give the path of a file")
	case sessions > 1:
		return nil, errors.New("SQLite has one writer, so sessions cannot be more than 1")
	}
	return func(_ context.Context, f *File, conn *nats.Conn) (Agent, func(), error) {
		res, err := sqlite.Open(path)
		if err != nil {
			return nil, nil, err
		}
		return newAgent(f, conn, res, sqlop.SQLite()), func() {}, nil
	}, nil
}

func newAgent[Tx any](f *File, conn *nats.Conn, res resource.Resource[Tx], db sqlop.Database[Tx]) Agent {
	a := agent.New(conn, f.Name, res, f.Config)
	for _, operation := range f.Operations {
		sqlop.Register(a, db, operation)
	}
	return a
}
