package process

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestMoneyMovesWhateverTheOrderOfStarts(t *testing.T) {
	t.Parallel()
	for _, order := range [][]string{{coordinator, bankA, bankB}, {bankB, coordinator, bankA}, {bankA, bankB, coordinator}} {
		t.Run(strings.Join(order, ","), func(t *testing.T) {
			t.Parallel()
			b := newBank(t)
			for _, name := range order {
				p := b.processes[name]
				must(t, p.Start())
				eventually(t, func() error { return p.Probe(t.Context(), "/healthz") })
				if !b.processes[coordinator].Running() && p.Probe(t.Context(), "/readyz") == nil {
					t.Errorf("%s is ready without NATS", name)
				}
			}
			b.waitReady(servers...)
			b.hear(b.submit(transfer{id: "paid", amount: 30}, transfer{id: "refused", account: 1, amount: 5, refusedBy: bankB}))
			b.audit()
		})
	}
}

func TestACallerMayStartBeforeServersThatHaveRunBefore(t *testing.T) {
	t.Parallel()
	b := newBank(t)
	b.start()
	b.Close()
	caller := b.submit(transfer{id: "early", amount: 30})
	b.start()
	b.hear(caller)
	b.audit()
}

func TestAgentsWaitForTheirDatabases(t *testing.T) {
	t.Parallel()
	databases := []*dbtest.Server{dbtest.Private(t, dbtest.Postgres), ownMariaDB(t)}
	b := newBankOn(t, databases[0].Database(t), databases[1].Database(t))
	for i, l := range b.ledgers {
		l.db.SetMaxIdleConns(0) // They would not survive the kill.
		databases[i].Kill()
		p := b.processes[l.name]
		must(t, p.Start())
		waitUntilItMissesItsDatabase(t, p)
		must(t, databases[i].Restart(patiently(t)))
	}
	b.start()
	b.hear(b.submit(transfer{id: "paid", amount: 30}))
	b.audit()
}

func waitUntilItMissesItsDatabase(t *testing.T, agent *proctest.Process) {
	t.Helper()
	eventually(t, func() error {
		if err := agent.Probe(t.Context(), "/readyz"); err == nil || !strings.Contains(err.Error(), "open its resource") {
			return errors.Join(errors.New("/readyz does not name the resource"), err)
		}
		return nil
	})
}

func newDeployment(t *testing.T, dir string) *proctest.Deployment {
	built := proctest.CommandsFor(t)
	d, err := proctest.NewDeployment(t.Context(), built, dir)
	must(t, err)
	t.Cleanup(d.Close)
	return d
}

const someOperation = "operations:\n  one:\n    sql: SELECT 1\n"

func TestAWaitingAgentShowsNoPasswordAndStopsAtSIGTERM(t *testing.T) {
	t.Parallel()
	d := newDeployment(t, t.TempDir())
	nobody, err := proctest.FreeAddress(t.Context())
	must(t, err)
	for _, resource := range []string{"postgres", "mysql"} {
		file := fmt.Sprintf("name: a\nnats: nats://u:s3cret@%[2]s\n%[1]s: %[1]s://u:s3cret@%[2]s/d\n", resource, nobody)
		agent, err := d.Agent(t.Context(), resource, file+someOperation)
		must(t, err)
		must(t, agent.Start())
		waitUntilItMissesItsDatabase(t, agent)
		shown := fmt.Sprint(agent.Probe(t.Context(), "/readyz"))
		must(t, agent.Terminate(patiently(t)))
		if shown += agent.Log(); strings.Contains(shown, "s3cret") {
			t.Error(shown)
		}
	}
}

func TestABadAgentFileEndsWithStatusTwoAndTouchesNothing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	agent, err := newDeployment(t, dir).Agent(t.Context(), "bad", "name: a\nsqlite: a.db\n"+someOperation+"    rows: 1\n")
	must(t, err)
	must(t, agent.Start())
	status, err := agent.Wait(patiently(t))
	if err != nil || status != 2 || !strings.Contains(agent.Log(), `line 6: operations.one: unknown field "rows"`) {
		t.Errorf("status %d (%v): %s", status, err, agent.Log())
	}
	if _, err := os.Stat(filepath.Join(dir, "a.db")); err == nil {
		t.Error("the database was made")
	}
}
