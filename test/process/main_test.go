package process

import (
	"context"
	"errors"
	"fmt"
	"os"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestMain(m *testing.M) {
	m.Run()
	dbtest.StopShared()
	for len(idleMariaDBs) > 0 {
		if err := (<-idleMariaDBs).Stop(); err != nil {
			fmt.Fprintln(os.Stderr, "clean up:", err)
		}
	}
}

var idleMariaDBs = make(chan *dbtest.Server, 64)

// ownMariaDB lends a server to one test at a time, since XA RECOVER lists the branches of
// all its databases.
func ownMariaDB(t *testing.T) (server *dbtest.Server) {
	proctest.SkipIfShort(t)
	select {
	case server = <-idleMariaDBs:
	default:
		var err error
		server, err = dbtest.Start(t.Context(), dbtest.Config{Kind: dbtest.MariaDB})
		if errors.Is(err, dbtest.ErrNotInstalled) {
			dbtest.Private(t, dbtest.MariaDB) // Skips or fails, as every other test then does.
		}
		must(t, err)
	}
	t.Cleanup(func() {
		if !t.Failed() {
			select {
			case idleMariaDBs <- server:
				return
			default:
			}
		}
		must(t, server.Stop())
	})
	return server
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patiently bounds one wait. The bound is generous, as a test that passes never uses it up.
func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, condition func() error) {
	t.Helper()
	must(t, proctest.Until(patiently(t), condition))
}
