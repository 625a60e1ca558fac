package process

import (
	"database/sql"
	"encoding/json"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	_ "modernc.org/sqlite" // The third ledger is read without the code under test.

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// bankC is on SQLite.
const bankC = "bank-c"

// compensation follows the operation of agentFile. It adds an entry where it could delete one,
// so that a compensation that ran twice, or without its step, leaves a trace.
const compensation = `    compensate:
      - INSERT INTO entries (transfer, account, amount) VALUES (:transfer, :account, 0 - :amount)
      - UPDATE accounts SET balance = balance - :amount WHERE id = :account
`

// sagaBank is a bank with a third ledger, and agents that can compensate.
type sagaBank struct {
	*bank
	names []string
	// results has what callers were told.
	results map[string]protocol.Result
}

func newSagaBank(t *testing.T) *sagaBank {
	// The file's folder is made first, so that it is removed after the processes are gone.
	file := newFileLedger(t, bankC)
	b := &sagaBank{bank: newBank(t), names: append(slices.Clone(servers), bankC), results: map[string]protocol.Result{}}
	b.ledgers = append(b.ledgers, file)
	for _, l := range b.ledgers {
		var err error
		b.processes[l.name], err = b.Agent(t.Context(), l.name, l.file+compensation)
		must(t, err)
	}
	return b
}

func newFileLedger(t *testing.T, name string) *ledger {
	path := filepath.Join(t.TempDir(), "ledger.db")
	db, err := sql.Open("sqlite", path+"?_pragma=busy_timeout(30000)&_pragma=journal_mode(WAL)")
	must(t, err)
	t.Cleanup(func() { _ = db.Close() })
	file := strings.Replace(fmt.Sprintf(agentFile, name, "sqlite", path, linkTimeout), "sessions: 8\n", "", 1)
	l := &ledger{t: t, name: name, db: db, file: file, preparedQuery: "SELECT 1 WHERE false"}
	l.createTables()
	return l
}

func (b *sagaBank) start() {
	b.t.Helper()
	b.bank.start()
	if p := b.processes[bankC]; !p.Running() {
		must(b.t, p.Start())
	}
	b.waitReady(bankC)
}

func (b *sagaBank) hear(caller *proctest.Process) {
	b.t.Helper()
	status, err := caller.Wait(patiently(b.t))
	must(b.t, err)
	want := 0
	for line := range strings.Lines(caller.Output()) {
		var result protocol.Result
		must(b.t, json.Unmarshal([]byte(line), &result))
		if b.results[result.ID] = result; result.Outcome != protocol.Completed {
			want = 1
		}
	}
	if status != want {
		b.t.Errorf("the caller's exit status is %d, and its results call for %d", status, want)
	}
}
