package agentfile

import (
	"context"
	"database/sql"
	"encoding/json"
	"log/slog"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

// fixture is an agent called "db" on a real database, which has account 1 with a balance
// of 100, and an agent called "other" that agrees or refuses.
type fixture struct {
	t        *testing.T
	resource string
	address  string
	db       *sql.DB
	env      *testenv.Env
}

func onEachDatabase(t *testing.T, test func(t *testing.T, f *fixture)) {
	for _, resource := range []string{"postgres", "mysql", "sqlite"} {
		t.Run(resource, func(t *testing.T) { test(t, newFixture(t, resource)) })
	}
}

func newFixture(t *testing.T, resource string) *fixture {
	f := &fixture{t: t, resource: resource, address: filepath.Join(t.TempDir(), "test.db")}
	driver, source := "sqlite", f.address+"?_pragma=busy_timeout(5000)"
	if kind, ok := map[string]dbtest.Kind{"postgres": dbtest.Postgres, "mysql": dbtest.MariaDB}[resource]; ok {
		f.address = dbtest.Database(t, kind)
		driver, source = kind.Driver(), f.address
	}
	var err error
	if f.db, err = sql.Open(driver, source); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = f.db.Close() })
	f.exec("CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL CHECK (balance >= 0))", "INSERT INTO accounts VALUES (1, 100)")
	f.env = testenv.New(t)
	return f
}

// pick gives the text for the fixture's database.
func (f *fixture) pick(postgres, mysql, sqlite string) string {
	return map[string]string{"postgres": postgres, "mysql": mysql, "sqlite": sqlite}[f.resource]
}

func (f *fixture) exec(statements ...string) {
	f.t.Helper()
	for _, statement := range statements {
		if _, err := f.db.ExecContext(f.t.Context(), statement); err != nil {
			f.t.Fatalf("%s: %v", statement, err)
		}
	}
}

func (f *fixture) expect(query, want string) {
	f.t.Helper()
	var got string
	if err := f.db.QueryRowContext(f.t.Context(), query).Scan(&got); err != nil || got != want {
		f.t.Errorf("%s: got %s (%v), want %s", query, got, err, want)
	}
}

// serve runs the agent with these lines below "operations:".
func (f *fixture) serve(operations string) {
	f.t.Helper()
	file := mustParse(f.t, "name: db\n"+f.resource+": ${ADDRESS}\noperations:"+operations, variables{"ADDRESS": f.address})
	file.Config.Logger = slog.New(slog.NewTextHandler(f.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	a, release, err := file.Open(f.t.Context(), f.env.Conn())
	if err != nil {
		f.t.Fatal(err)
	}
	stopped := make(chan error)
	go func() { stopped <- a.Run(f.t.Context()) }()
	f.t.Cleanup(func() {
		if err := <-stopped; err != nil {
			f.t.Error(err)
		}
		release()
	})
	other := testenv.Agent(f.env, "other", memory.New(memory.NewStore()))
	agent.Handle(other, "vote", func(_ context.Context, _ *memory.Tx, yes bool) (bool, error) {
		if !yes {
			return false, agent.Refuse("no")
		}
		return true, nil
	})
	f.env.Eventually("the agent is ready", func() bool { return a.Ready() == nil })
}

func call(op, args string) protocol.Branch {
	return protocol.Branch{Agent: "db", Op: op, Args: json.RawMessage(args)}
}

func (f *fixture) submit(tx protocol.Transaction) (protocol.Result, error) {
	tx.Timeout = protocol.Duration(30 * time.Second)
	return f.env.Client().Submit(f.t.Context(), tx)
}

func (f *fixture) run(op, args string) (protocol.Result, error) {
	return f.submit(protocol.Transaction{Branches: []protocol.Branch{call(op, args)}})
}

func (f *fixture) returns(op, args, want string) {
	f.t.Helper()
	result, err := f.run(op, args)
	if err != nil {
		f.t.Errorf("%s %s: %v", op, args, err)
		return
	}
	if got := string(result.Branches[0].Results[0]); got != want {
		f.t.Errorf("%s %s:\n got %s\nwant %s", op, args, got, want)
	}
}

func (f *fixture) refuses(op, args, want string) {
	f.t.Helper()
	result, err := f.run(op, args)
	if result.Reason == nil || result.Reason.Code != protocol.ReasonRefused || !strings.Contains(result.Reason.Message, want) {
		f.t.Errorf("%s %s: got %v, want a refusal with %q", op, args, err, want)
	}
}
