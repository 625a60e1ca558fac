package conform_test

import (
	"cmp"
	"context"
	"database/sql"
	"path/filepath"
	"strconv"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/redis"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	createCounters = "CREATE TABLE counters (name VARCHAR(100) PRIMARY KEY, total BIGINT NOT NULL)"
	upsert         = "INSERT INTO counters VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET total = counters.total + excluded.total"
	selectTotal    = "SELECT coalesce(max(total), 0) FROM counters WHERE name = "
)

func inSQL(upsert, parameter string) counters[sqlite.Tx] {
	read := func(ctx context.Context, tx sqlite.Tx, key string) (sum int64, err error) {
		err = tx.QueryRowContext(ctx, selectTotal+parameter, key).Scan(&sum)
		return sum, err
	}
	return counters[sqlite.Tx]{func(ctx context.Context, tx sqlite.Tx, key string, amount int64) (int64, error) {
		if _, err := tx.ExecContext(ctx, upsert, key, amount); err != nil {
			return 0, err
		}
		return read(ctx, tx, key)
	}, read}
}

// withCounters opens a database, and makes the table.
func (s *site) withCounters(driver, dsn string) *sql.DB {
	db, err := sql.Open(driver, dsn)
	must(s.T, err)
	s.Cleanup(func() { _ = db.Close() })
	_, err = db.ExecContext(s.Context(), createCounters)
	must(s.T, err)
	return db
}

func TestOurAgentsPass(t *testing.T) {
	together(t, map[string]func(*site){
		"memory, twice": func(s *site) {
			store := serveMemory(s, agent.Config{})
			s.passes(11)
			s.config.Restart = nil
			s.passes(1, 11)
			if store.Held() != 0 {
				s.Errorf("%d branches are left", store.Held())
			}
		},
		"memory, forcing at its end": func(s *site) {
			serveMemory(s, agent.Config{OnEnd: protocol.OnEndCommit, Instance: "only"})
			s.passes()
		},
		"two replicas on PostgreSQL": func(s *site) {
			dsn := dbtest.Database(s, dbtest.Postgres)
			db := s.withCounters(dbtest.Postgres.Driver(), dsn)
			for range 2 {
				inSQL(upsert, "$1").serve(s, postgres.NewSQL(db), agent.Config{})
			}
			s.passes(1, 11)
		},
		"MariaDB": func(s *site) {
			dsn := dbtest.Database(s, dbtest.MariaDB)
			s.withCounters(dbtest.MariaDB.Driver(), dsn)
			inSQL("INSERT INTO counters VALUES (?, ?) ON DUPLICATE KEY UPDATE total = total + VALUES(total)", "?").
				serveWithRestart(s, func() resource.Resource[mysql.Tx] {
					database, err := mysql.Open(dsn)
					must(s.T, err)
					return database
				}, agent.Config{})
			s.passes(11)
		},
		"SQLite": func(s *site) {
			path := filepath.Join(s.TempDir(), "counters.db")
			s.withCounters("sqlite", path)
			inSQL(upsert, "$1").serveWithRestart(s, func() resource.Resource[sqlite.Tx] {
				file, err := sqlite.Open(path)
				must(s.T, err)
				s.Cleanup(func() { _ = file.DB().Close() })
				return file
			}, agent.Config{})
			s.passes(1, 11)
		},
		"Redis": func(s *site) {
			client := goredis.NewClient(&goredis.Options{Addr: dbtest.Redis(s).Addr()})
			s.Cleanup(func() { _ = client.Close() })
			counters[*redis.Tx]{
				func(ctx context.Context, tx *redis.Tx, key string, amount int64) (int64, error) {
					return tx.IncrBy(ctx, key, amount)
				},
				func(ctx context.Context, tx *redis.Tx, key string) (int64, error) {
					value, _, err := tx.Get(ctx, key)
					if err != nil {
						return 0, err
					}
					return strconv.ParseInt(cmp.Or(value, "0"), 10, 64)
				},
			}.serveWithRestart(s, func() resource.Resource[*redis.Tx] { return redis.New(client, redis.Config{}) }, agent.Config{})
			s.passes(1, 11)
		},
		"stateless": func(s *site) {
			store := memory.NewStore()
			counters[external.NoTx]{
				func(_ context.Context, _ external.NoTx, key string, amount int64) (int64, error) {
					store.Set(key, store.Get(key)+amount)
					return store.Get(key), nil
				},
				func(_ context.Context, _ external.NoTx, key string) (int64, error) { return store.Get(key), nil },
			}.serve(s, external.New(0), agent.Config{})
			s.passes(1, 5, 6, 7, 8, 9, 10, 11)
		},
	}, func(s *site, run func(*site)) { run(s) })
}
