package postgres_test

import (
	"database/sql"
	"testing"

	_ "github.com/jackc/pgx/v5/stdlib"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/sqltest"
)

func TestSQL(t *testing.T) {
	t.Parallel()
	sqltest.Run(t, sqltest.Driver{Name: "pgx", Pooled: "&default_query_exec_mode=exec"})
}

func TestResourcesOfPgxAndDatabaseSQLAreReplicasOfEachOther(t *testing.T) {
	native, dsn := open(t, "")
	db, err := sql.Open("pgx", dsn)
	rt.Want(t, "Open", err, nil)
	t.Cleanup(func() { _ = db.Close() })
	standard := rt.Open(t, sqltest.Store(db), rt.Owner())
	if native.Traits.Place != standard.Traits.Place {
		t.Errorf("they are in the places %q and %q", native.Traits.Place, standard.Traits.Place)
	}

	session := standard.Start(rt.Claim(1), "a")
	native.WantRefusal(rt.Claim(1), resource.ErrBusy)
	rt.Want(t, "Prepare", session.Prepare(t.Context(), done), nil)
	native.WantPrepared(rt.Claim(1))
	native.WantFinish(rt.Key(1), true, nil)
	native.WantMarker(rt.Key(1), done)

	native.MustPrepare(rt.Claim(2), done, "a")
	standard.WantRefusal(rt.Claim(2), resource.ErrBusy)
	standard.WantFinish(rt.Key(2), true, nil)
	standard.WantRefusal(rt.Claim(2), resource.ErrMarked)
	standard.WantCounter("a", 2)
}
