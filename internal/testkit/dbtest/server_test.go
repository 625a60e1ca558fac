package dbtest_test

import (
	"database/sql"
	"errors"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

func execute(t *testing.T, kind dbtest.Kind, dsn string, statements ...string) error {
	t.Helper()
	db, err := sql.Open(kind.Driver(), dsn)
	if err != nil {
		t.Fatal(err)
	}
	for _, statement := range statements {
		if _, err = db.ExecContext(t.Context(), statement); err != nil {
			break
		}
	}
	return errors.Join(err, db.Close())
}

func TestCommitsSurviveKillAndRestart(t *testing.T) {
	for _, kind := range []dbtest.Kind{dbtest.Postgres, dbtest.MariaDB} {
		t.Run(string(kind), func(t *testing.T) {
			t.Parallel()
			server := dbtest.Private(t, kind)
			dsn := server.Database(t)
			if err := execute(t, kind, dsn, "CREATE TABLE kept (id int PRIMARY KEY)", "INSERT INTO kept VALUES (1)"); err != nil {
				t.Fatal(err)
			}
			server.Kill()
			if execute(t, kind, dsn, "SELECT 1") == nil {
				t.Fatal("the killed server answers")
			}
			if err := server.Restart(t.Context()); err != nil {
				t.Fatal(err)
			}
			if err := execute(t, kind, dsn, "INSERT INTO kept VALUES (2)"); err != nil {
				t.Fatal(err)
			}
			if execute(t, kind, dsn, "INSERT INTO kept VALUES (1)") == nil {
				t.Fatal("the committed row is lost")
			}
		})
	}
}

func TestEachDatabaseOfASharedServerIsEmpty(t *testing.T) {
	const kind = dbtest.PostgresWithoutPrepare
	for range 2 {
		if err := execute(t, kind, dbtest.Database(t, kind), "CREATE TABLE fresh (id int)"); err != nil {
			t.Fatal(err)
		}
	}
}

func TestStartSaysThatAServerIsNotInstalled(t *testing.T) {
	t.Setenv("PATH", t.TempDir())
	if _, err := dbtest.Start(t.Context(), dbtest.Config{Kind: dbtest.MariaDB}); !errors.Is(err, dbtest.ErrNotInstalled) {
		t.Fatalf("got %v, want ErrNotInstalled", err)
	}
}
