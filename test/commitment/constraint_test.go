package commitment_test

import (
	"context"
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/sqlite"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestConstraintErrorsAreRefusalsWhereTheAgentSaysSo(t *testing.T) {
	t.Parallel()
	exec := func(ctx context.Context, tx mysql.Tx, statement string) error {
		_, err := tx.ExecContext(ctx, statement)
		return err
	}
	t.Run("pgx", func(t *testing.T) {
		dsn := dbtest.Database(t, dbtest.Postgres)
		db := NewStoreAt(t, Postgres, dsn).DB
		violateConstraints(t, db, postgres.New(Pool(t, dsn)), func(ctx context.Context, tx pgx.Tx, statement string) error {
			_, err := tx.Exec(ctx, statement)
			return err
		})
	})
	t.Run("PostgreSQL", func(t *testing.T) {
		db := NewStore(t, PostgresSQL).DB
		violateConstraints(t, db, postgres.NewSQL(db), exec)
	})
	t.Run("MariaDB", func(t *testing.T) {
		dsn := dbtest.Database(t, dbtest.MariaDB)
		res, err := mysql.Open(dsn)
		Succeeds(t, err)
		violateConstraints(t, NewStoreAt(t, MariaDB, dsn).DB, res, exec)
	})
	t.Run("SQLite", func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "bank.db")
		res, err := sqlite.Open(path)
		Succeeds(t, err)
		t.Cleanup(func() { _ = res.DB().Close() })
		violateConstraints(t, NewStoreAt(t, SQLite, path).DB, res, exec)
	})
}

func violateConstraints[Tx any](t *testing.T, db *sql.DB, res resource.Resource[Tx], exec func(context.Context, Tx, string) error) {
	_, err := db.ExecContext(t.Context(),
		"CREATE TABLE cards (account INT NOT NULL, credit INT CHECK (credit >= 0), FOREIGN KEY (account) REFERENCES accounts (id))")
	Succeeds(t, err)
	env := NewUntraced(t, coordinator.Config{})
	other, a := New(t, env, "other"), testenv.AgentWith(env, "db", res, agent.Config{RefuseOnConstraint: true})
	var runs atomic.Int64
	agent.Handle(a, "run", func(ctx context.Context, tx Tx, in struct{ SQL string }) (int, error) {
		if runs.Add(1) > 1 {
			return 0, nil
		}
		return 0, fmt.Errorf("issue a card: %w", exec(ctx, tx, in.SQL))
	})
	commit := func(statement string) Answer {
		runs.Store(0)
		return Got(env.Client().Commit(Context(t), "", other.Move(30), protocol.Call("db", "run", map[string]string{"SQL": statement})))
	}
	for _, statement := range []string{
		"INSERT INTO accounts VALUES (1, 0)", "INSERT INTO cards VALUES (-1, 0)", "INSERT INTO cards VALUES (1, -1)",
		"INSERT INTO cards VALUES (NULL, 0)", "INSERT INTO cards (credit) VALUES (0)",
	} {
		if reason := commit(statement).RolledBack(t, protocol.ReasonRefused).Reason; !strings.Contains(reason.Message, "issue a card") {
			t.Errorf("%s was refused with %q", statement, reason.Message)
		}
	}
	other.Settles(0)
	// Any other error is still tried again.
	commit("SELECT id FROM accounts a, accounts b").Is(t, protocol.Committed)
	other.Settles(30)
}
