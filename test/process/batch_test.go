package process

import (
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// register is a coordinator and two agents, each of which appends numbers to a table of its own
// PostgreSQL database.
type register struct {
	*proctest.Deployment
	t           *testing.T
	coordinator *proctest.Process
	tables      []*ledger
}

const registerFile = `name: %s
postgres: %s
link_timeout: %s
operations:
  append:
    sql: INSERT INTO numbers (number) VALUES (:number)
`

func newRegister(t *testing.T, agents int) *register {
	built := proctest.CommandsFor(t)
	r := &register{t: t}
	var err error
	r.Deployment, err = proctest.NewDeployment(t.Context(), built, t.TempDir())
	must(t, err)
	var dsns []string
	for range agents {
		dsns = append(dsns, dbtest.Database(t, dbtest.Postgres))
	}
	t.Cleanup(func() {
		r.Close()
		if t.Failed() {
			t.Log(r.Logs(30))
		}
	})
	r.coordinator, err = r.Coordinator(t.Context(), "--link-timeout", linkTimeout, "--lease", lease, "--shards", "2")
	must(t, err)
	r.ready(r.coordinator)
	for i, dsn := range dsns {
		db, err := sql.Open(dbtest.Postgres.Driver(), dsn)
		must(t, err)
		t.Cleanup(func() { _ = db.Close() })
		table := &ledger{t: t, name: fmt.Sprint("register-", i), db: db}
		// The numbers have no unique key, which would hide a row that ran twice.
		table.exec("CREATE TABLE numbers (arrival BIGSERIAL PRIMARY KEY, number INT NOT NULL)")
		agent, err := r.Agent(t.Context(), table.name, fmt.Sprintf(registerFile, table.name, dsn, linkTimeout))
		must(t, err)
		r.ready(agent)
		r.tables = append(r.tables, table)
	}
	return r
}

func (r *register) ready(p *proctest.Process) {
	r.t.Helper()
	must(r.t, p.Start())
	must(r.t, p.WaitReady(patiently(r.t)))
}

// batch gives `coord submit --job` for rows without ids, which append 1 to count at every agent.
func (r *register) batch(job string, count int, flags ...string) *proctest.Process {
	var rows strings.Builder
	for number := 1; number <= count; number++ {
		var branches []string
		for _, table := range r.tables {
			branches = append(branches, fmt.Sprintf(`{"agent":%q,"op":"append","args":{"number":%d}}`, table.name, number))
		}
		fmt.Fprintf(&rows, `{"branches":[%s]}`+"\n", strings.Join(branches, ","))
	}
	path, err := r.WriteFile("batch-*.jsonl", rows.String())
	must(r.t, err)
	return r.Client("submit", append([]string{path, "--job", job}, flags...)...)
}

func (r *register) applied() int { return r.tables[0].number("SELECT count(*) FROM numbers") }

// reach waits until so many rows are applied, or the batch has ended. Only a standstill uses up
// its patience, so a slow disk does not.
func (r *register) reach(batch *proctest.Process, goal int) {
	r.t.Helper()
	for seen := r.applied(); seen < goal && batch.Running(); {
		before := seen
		eventually(r.t, func() error {
			if seen = r.applied(); batch.Running() && seen < min(goal, before+100) {
				return errors.New("the batch makes no progress")
			}
			return nil
		})
	}
}

// holds checks that every table has each number from 1 to count once.
func (r *register) holds(count int, inOrder bool) {
	r.t.Helper()
	for _, table := range r.tables {
		var numbers []int
		table.each("SELECT number FROM numbers ORDER BY arrival", func(rows *sql.Rows) {
			var number int
			must(r.t, rows.Scan(&number))
			numbers = append(numbers, number)
		})
		if !inOrder {
			slices.Sort(numbers)
		}
		for i, number := range numbers {
			if number != i+1 {
				r.t.Fatalf("%s has %d in place %d, amid %v", table.name, number, i+1, numbers[max(0, i-3):min(len(numbers), i+4)])
			}
		}
		if len(numbers) != count {
			r.t.Fatalf("%s has %d rows, want %d", table.name, len(numbers), count)
		}
	}
}

// exits waits for a command's end, and checks its status and that it has written the texts.
func exits(t *testing.T, p *proctest.Process, want int, texts ...string) {
	t.Helper()
	status, err := p.Wait(patiently(t))
	must(t, err)
	if status != want {
		t.Fatalf("%s ended with status %d, want %d:\n%s", p.Name, status, want, p.Log())
	}
	for _, text := range texts {
		if written := p.Output() + p.Log(); !strings.Contains(written, text) {
			t.Errorf("no %q from %s in:\n%s", text, p.Name, written[max(0, len(written)-4000):])
		}
	}
}

// runs is exits for a command that has yet to start.
func runs(t *testing.T, p *proctest.Process, want int, texts ...string) *proctest.Process {
	t.Helper()
	must(t, p.Start())
	exits(t, p, want, texts...)
	return p
}
