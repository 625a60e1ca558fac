package process

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	patience    = time.Minute
	linkTimeout = "300ms"
	lease       = "300ms"

	coordinator = "coordinator"
	// bankA is on PostgreSQL, and bankB on MariaDB.
	bankA = "bank-a"
	bankB = "bank-b"
)

var servers = []string{coordinator, bankA, bankB}

// bank is a coordinator and two agents, with all that callers have been told.
type bank struct {
	*proctest.Deployment
	t         *testing.T
	processes map[string]*proctest.Process
	ledgers   []*ledger
	transfers []transfer
	told      map[string]protocol.Outcome
}

// newBank starts no process.
func newBank(t *testing.T, env ...string) *bank {
	return newBankOn(t, dbtest.Database(t, dbtest.Postgres), ownMariaDB(t).Database(t), env...)
}

func newBankOn(t *testing.T, postgres, mariadb string, env ...string) *bank {
	built := proctest.CommandsFor(t)
	b := &bank{t: t, processes: map[string]*proctest.Process{}, told: map[string]protocol.Outcome{}}
	b.ledgers = []*ledger{newLedger(t, bankA, dbtest.Postgres, postgres), newLedger(t, bankB, dbtest.MariaDB, mariadb)}
	var err error
	b.Deployment, err = proctest.NewDeployment(t.Context(), built, t.TempDir(), env...)
	must(t, err)
	t.Cleanup(func() {
		b.Close()
		if t.Failed() {
			t.Log(b.Logs(40))
		}
	})
	b.processes[coordinator], err = b.Coordinator(t.Context(), "--link-timeout", linkTimeout, "--lease", lease)
	must(t, err)
	for _, l := range b.ledgers {
		b.processes[l.name], err = b.Agent(t.Context(), l.name, l.file)
		must(t, err)
	}
	return b
}

// start starts the servers that are not running, and waits until all are ready.
func (b *bank) start() {
	b.t.Helper()
	for _, name := range servers {
		if p := b.processes[name]; !p.Running() {
			must(b.t, p.Start())
		}
		if name == coordinator {
			b.waitReady(name) // Spares the agents a wait between attempts to connect.
		}
	}
	b.waitReady(servers...)
}

func (b *bank) waitReady(names ...string) {
	b.t.Helper()
	for _, name := range names {
		must(b.t, b.processes[name].WaitReady(patiently(b.t)))
	}
}

// transfer moves money from an account at bankA to the same account at bankB.
type transfer struct {
	id              string
	account, amount int
	lastAgent       string
	// refusedBy names a bank at which the transfer uses an account that does not exist.
	refusedBy string
}

func (tr transfer) amountAt(bank string) int {
	if bank == bankA {
		return -tr.amount
	}
	return tr.amount
}

func (tr transfer) transaction() protocol.Transaction {
	tx := protocol.Transaction{ID: tr.id, Options: protocol.Options{LastAgent: tr.lastAgent}}
	for _, bank := range []string{bankA, bankB} {
		args := map[string]any{"transfer": tr.id, "account": tr.account, "amount": tr.amountAt(bank)}
		if bank == tr.refusedBy {
			args["account"] = accounts
		}
		tx.Branches = append(tx.Branches, protocol.Call(bank, "post", args))
	}
	return tx
}

// submit starts `coord submit`.
func (b *bank) submit(transfers ...transfer) *proctest.Process {
	b.t.Helper()
	var lines strings.Builder
	for _, tr := range transfers {
		must(b.t, json.NewEncoder(&lines).Encode(tr.transaction()))
	}
	path, err := b.WriteFile("transfers-*.jsonl", lines.String())
	must(b.t, err)
	b.transfers = append(b.transfers, transfers...)
	caller := b.Client("submit", path, "--json", "--parallel", "8")
	must(b.t, caller.Start())
	return caller
}

// hear waits for a caller to end, and notes what it was told.
func (b *bank) hear(caller *proctest.Process) {
	b.t.Helper()
	status, err := caller.Wait(patiently(b.t))
	must(b.t, err)
	want := 0
	for line := range strings.Lines(caller.Output()) {
		if status == proctest.Killed && !strings.HasSuffix(line, "\n") {
			break
		}
		var result protocol.Result
		must(b.t, json.Unmarshal([]byte(line), &result))
		if earlier, ok := b.told[result.ID]; ok && earlier != result.Outcome {
			b.t.Errorf("%s was %s, and then: %s", result.ID, earlier, line)
		}
		b.told[result.ID] = result.Outcome
		if result.Outcome != protocol.Committed {
			want = 1
			if result.Outcome != protocol.RolledBack || result.Reason == nil || result.Reason.Code != protocol.ReasonRefused {
				b.t.Errorf("neither a commit nor a refusal: %s", line)
			}
		}
	}
	if status != want && status != proctest.Killed {
		b.t.Errorf("the caller's exit status is %d, and its results call for %d", status, want)
	}
}

// audit waits until nothing is unfinished or prepared. Then each transfer must be in both
// ledgers once or in neither, as its caller was told. No failure here outlasts a timeout,
// so only a refusal is a reason to roll back.
func (b *bank) audit() {
	b.t.Helper()
	list := b.Client("list", "--unfinished", "--json")
	eventually(b.t, func() error {
		must(b.t, list.Start())
		if status, err := list.Wait(patiently(b.t)); err != nil || status != 0 || list.Output() != "" {
			return fmt.Errorf("unfinished, with status %d: %s", status, list.Output())
		}
		for _, l := range b.ledgers {
			if count := l.prepared(); count > 0 {
				return fmt.Errorf("%s has %d prepared transactions", l.name, count)
			}
		}
		return nil
	})
	for _, l := range b.ledgers {
		entries := l.entries()
		for _, tr := range b.transfers {
			outcome, posted := protocol.RolledBack, []int(nil)
			if tr.refusedBy == "" {
				outcome, posted = protocol.Committed, []int{tr.amountAt(l.name)}
			}
			if b.told[tr.id] != outcome || !slices.Equal(entries[tr.id], posted) {
				b.t.Errorf("%+v: the caller was told %q and %s has %v; want %q and %v",
					tr, b.told[tr.id], l.name, entries[tr.id], outcome, posted)
			}
		}
		if count := l.unexplained(); count > 0 {
			b.t.Errorf("at %s, %d balances differ from their entries", l.name, count)
		}
	}
}
