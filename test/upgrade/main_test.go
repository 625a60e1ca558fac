//go:build upgrade

// Package upgrade_test runs the processes of the first release beside those of this one. `make upgrade` builds them.
package upgrade_test

import (
	"context"
	"flag"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var released = flag.String("released", "", "the folder with the first release's coord and agent, built with crash points")

func TestMain(m *testing.M) {
	defer dbtest.StopShared()
	m.Run()
}

type world struct {
	*proctest.Deployment
	t        *testing.T
	ctx      context.Context //nolint:containedctx // It is the test's.
	old, now proctest.Commands
	stores   map[string]Store
	files    map[string]string
}

const operations = `
operations:
  move:
    sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account
    require_rows: 1
    compensate: UPDATE accounts SET balance = balance - :amount WHERE id = :account
  jam:
    sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account
    compensate: [INSERT INTO mended VALUES (1), UPDATE accounts SET balance = balance - :amount WHERE id = :account]
`

// newWorld has the bank a on PostgreSQL, and b on MariaDB.
func newWorld(t *testing.T) world {
	t.Helper()
	now := proctest.CommandsFor(t)
	ctx, cancel := context.WithTimeout(t.Context(), 4*time.Minute)
	t.Cleanup(cancel)
	w := world{t: t, ctx: ctx, now: now, stores: map[string]Store{}, files: map[string]string{}}
	w.old = proctest.Commands{Coord: filepath.Join(*released, "coord"), Agent: filepath.Join(*released, "agent")}
	var err error
	w.Deployment, err = proctest.NewDeployment(ctx, now, t.TempDir())
	Succeeds(t, err)
	for name, kind := range map[string]Kind{"a": Postgres, "b": MariaDB} {
		dsn := dbtest.Database(t, dbtest.Kind(kind))
		w.stores[name] = NewStoreAt(t, kind, dsn)
		key := map[Kind]string{Postgres: "postgres", MariaDB: "mysql"}[kind]
		w.files[name], err = w.WriteFile("*.yaml", fmt.Sprintf("name: %s\n%s: %q%s", name, key, dsn, operations))
		Succeeds(t, err)
	}
	t.Cleanup(func() {
		if w.Close(); t.Failed() {
			t.Log(w.Logs(15))
		}
	})
	return w
}

func (w world) start(name string, args ...string) *proctest.Process {
	w.t.Helper()
	p, err := w.Server(w.ctx, name, args...)
	Succeeds(w.t, err)
	Succeeds(w.t, p.Start())
	return p
}

func (w world) ready(p *proctest.Process) *proctest.Process {
	w.t.Helper()
	Succeeds(w.t, p.WaitReady(w.ctx))
	return p
}

// embedded starts a coordinator with its own NATS, always on the same data.
func (w world) embedded(of proctest.Commands) *proctest.Process {
	return w.start("coordinator", of.Coord, "serve", "--data", w.Path("data"), "--listen", strings.TrimPrefix(w.URL(), "nats://"))
}

func (w world) startNATS() {
	built := proctest.NATSFor(w.t)
	server, err := w.LoneNATS(w.ctx, built)
	Succeeds(w.t, err)
	Succeeds(w.t, server.Start())
	Succeeds(w.t, server.WaitReady(w.ctx))
}

// coordinator starts one on the NATS of startNATS.
func (w world) coordinator(of proctest.Commands, name string) *proctest.Process {
	return w.start(name, of.Coord, "serve", "--nats", w.URL(), "--data", w.Path(name))
}

func (w world) agent(of proctest.Commands, name string) *proctest.Process {
	w.t.Helper()
	return w.ready(w.start(name, of.Agent, "--config", w.files[name]))
}

// client is one of this release.
func (w world) client() *coordinator.Client {
	conn, err := process.Connect(w.URL(), "test", Quiet)
	Succeeds(w.t, err)
	w.t.Cleanup(conn.Close)
	client, err := coordinator.NewClient(conn, coordinator.ClientConfig{Logger: Quiet})
	Succeeds(w.t, err)
	w.t.Cleanup(client.Close)
	return client
}

// oldClient runs a command of the first release.
func (w world) oldClient(stdin string, args ...string) (string, error) {
	command := exec.CommandContext(w.ctx, w.old.Coord, append(args, "--nats", w.URL())...)
	command.Stdin = strings.NewReader(stdin)
	output, err := command.CombinedOutput()
	return string(output), err
}

func (w world) until(client *coordinator.Client, id string, reached func(protocol.Result) bool) (result protocol.Result) {
	w.t.Helper()
	Succeeds(w.t, proctest.Until(w.ctx, func() (err error) {
		if result, err = client.Lookup(w.ctx, id); err == nil && !reached(result) {
			err = fmt.Errorf("%s is %+v", id, result)
		}
		return err
	}))
	return result
}

// moved gives how much the accounts of a bank have changed together.
func (w world) moved(bank string) (sum int64) {
	Succeeds(w.t, w.stores[bank].DB.QueryRowContext(w.ctx, "SELECT sum(balance) FROM accounts").Scan(&sum))
	return sum - Accounts*Opening
}

func move(bank string, account int, amount int64) protocol.Branch {
	return protocol.Call(bank, "move", Move{Account: account, Amount: amount})
}

func finished(r protocol.Result) bool { return r.Finished }
