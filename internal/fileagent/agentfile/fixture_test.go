package agentfile

import (
	"context"
	"crypto/rand"
	"database/sql"
	"encoding/json"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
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
	// settings has further lines for the agent's file.
	settings string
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
	f.exec("CREATE TABLE accounts (id INTEGER PRIMARY KEY, balance BIGINT NOT NULL CHECK (balance >= 0))",
		"INSERT INTO accounts VALUES (1, 100)")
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
	if f.resource == "mysql" && strings.Contains(operations, "RETURNING") {
		dbtest.NotOnMySQL(f.t, "it has no RETURNING")
	}
	f.serveFile(f.resource + ": ${ADDRESS}\n" + f.settings + "operations:" + operations)
}

func (f *fixture) serveFile(text string) {
	f.t.Helper()
	file := mustParse(f.t, "name: db\n"+text, variables{"ADDRESS": f.address})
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

// undone runs an operation as a step, or as a try, and has the other agent refuse afterwards.
func (f *fixture) undone(op, args string, asTry bool) {
	f.t.Helper()
	no := protocol.Call("other", "vote", false)
	tx := protocol.Transaction{Steps: []protocol.Step{call(op, args).As("work"), {Agent: no.Agent, Op: no.Op, Args: no.Args, Pivot: true}}}
	if asTry {
		tx = protocol.Transaction{Branches: []protocol.Branch{call(op, args), no}, Options: protocol.Options{LastAgent: "other"}}
	}
	ctx, cancel := context.WithTimeout(f.t.Context(), 20*time.Second)
	defer cancel()
	tx.ID = rand.Text()
	if result, err := f.env.Client().Submit(ctx, tx); result.Reason == nil || result.Reason.Agent != "other" || !result.Finished {
		result, _ = f.env.Client().Lookup(f.t.Context(), tx.ID)
		f.t.Fatalf("%s %s: %v: %+v %+v", op, args, err, result.Steps, result.Branches)
	}
}

// undoneBothWays is for an operation from [undoable]. Check runs after each way.
func (f *fixture) undoneBothWays(op, args string, check func()) {
	f.t.Helper()
	for _, asTry := range []bool{false, true} {
		f.undone(op, args, asTry)
		check()
	}
}

func undoable(name, work, undo string) string {
	return fmt.Sprintf("\n  %s:\n    sql: %s\n    compensate: %s\n    cancel: %[3]s\n", name, work, undo)
}

// column gives the first column of a query's rows, sorted.
func (f *fixture) column(query string) string {
	f.t.Helper()
	texts, err := sqlstore.Collect(f.t.Context(), f.db, func(text *string) []any { return []any{text} }, query)
	if err != nil {
		f.t.Fatalf("%s: %v", query, err)
	}
	slices.Sort(texts)
	return strings.Join(texts, " ")
}

func (f *fixture) has(query, want string) {
	f.t.Helper()
	if got := f.column(query); got != want {
		f.t.Errorf("%s:\n got %.600q\nwant %.600q", query, got, want)
	}
}

func (f *fixture) serial() string {
	return f.pick("BIGSERIAL PRIMARY KEY", "BIGINT PRIMARY KEY AUTO_INCREMENT", "INTEGER PRIMARY KEY")
}
