// Package setups_test runs the product on databases as production has them: with standbys, poolers,
// binary logs, weak settings, and tables that no transaction covers.
package setups_test

import (
	"context"
	"database/sql"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

func execute(t *testing.T, db *sql.DB, statements ...string) {
	t.Helper()
	for _, statement := range statements {
		if _, err := db.ExecContext(Context(t), statement); err != nil {
			t.Fatalf("%s: %v", statement, err)
		}
	}
}

// number gives -1 while the database does not answer.
func number(t *testing.T, db *sql.DB, query string) (n int) {
	if db.QueryRowContext(Context(t), query).Scan(&n) != nil {
		return -1
	}
	return n
}

// running is an agent that the test runs by itself, and that may never become ready.
type running struct {
	agentfile.Agent
	// ended gets what Run returns, and stop waits for that.
	ended <-chan error
	stop  func()
}

// startFile starts the agent "db" from the rest of an agent file.
func startFile(t *testing.T, env *testenv.Env, kind Kind, dsn, rest string) running {
	t.Helper()
	key := map[Kind]string{MariaDB: "mysql", SQLite: "sqlite"}[kind]
	if key == "" {
		key = "postgres"
	}
	file, err := agentfile.Parse(strings.NewReader(fmt.Sprintf("name: db\nlink_timeout: 500ms\n%s: %q\n%s", key, dsn, rest)), os.LookupEnv)
	Succeeds(t, err)
	file.Config.Logger = Quiet
	conn, err := nats.Connect(env.URL())
	Succeeds(t, err)
	a, release, err := file.Open(t.Context(), conn)
	Succeeds(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	ended, gone := make(chan error, 1), make(chan struct{})
	go func() {
		defer close(gone)
		defer conn.Close()
		defer release()
		ended <- a.Run(ctx)
	}()
	r := running{Agent: a, ended: ended, stop: func() {
		cancel()
		<-gone
	}}
	t.Cleanup(r.stop)
	return r
}

// serveFile is startFile for an agent that becomes ready.
func serveFile(t *testing.T, env *testenv.Env, kind Kind, dsn, rest string) running {
	t.Helper()
	r := startFile(t, env, kind, dsn, rest)
	env.Eventually("the agent is ready", func() bool { return r.Ready() == nil })
	return r
}

// turnedAway waits for the agent's verdict, and fails if that is to serve.
func (r running) turnedAway(t *testing.T, env *testenv.Env, texts ...string) error {
	t.Helper()
	env.Eventually("the agent has stopped, or serves", func() bool { return len(r.ended) > 0 || r.Ready() == nil })
	if len(r.ended) == 0 {
		t.Fatal("the agent serves")
	}
	err := <-r.ended
	says(t, fmt.Sprint(err), texts...)
	return err
}

func says(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q does not say %q", text, part)
		}
	}
}

// operations gives the part of an agent file that has an operation for each name and statement.
func operations(statements map[string]string) string {
	text := "operations:\n"
	for name, statement := range statements {
		text += fmt.Sprintf("  %s: {sql: %q, compensate: SELECT 1}\n", name, statement)
	}
	return text
}

func call(op string) protocol.Branch { return protocol.Call("db", op, map[string]int{"v": 30}) }
