package process

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// inDoubt leaves a transfer committed in the journal and prepared at both banks, with the
// coordinator and its NATS dead.
func (b *bank) inDoubt() (caller *proctest.Process) {
	b.t.Helper()
	must(b.t, b.processes[coordinator].Start(proctest.CrashAt(fault.AfterDecision)))
	b.start()
	caller = b.submit(transfer{id: "pay", amount: 30})
	exits(b.t, b.processes[coordinator], proctest.Killed)
	return caller
}

// agentVerb gives a verb of `agent` on a ledger's database.
func (b *bank) agentVerb(l *ledger, verb string, args ...string) *proctest.Process {
	path, err := b.WriteFile("operator-*.yaml", l.file)
	must(b.t, err)
	return b.AgentVerb(verb, append(args, "--config", path)...)
}

func (b *bank) onlyDoubt(l *ledger) (doubt agent.Doubt) {
	b.t.Helper()
	must(b.t, json.Unmarshal([]byte(runs(b.t, b.agentVerb(l, "in-doubt", "--json"), 0).Output()), &doubt))
	return doubt
}

func TestARollbackForcedAtAnAgentAgainstARealCommitShowsAsDamage(t *testing.T) {
	t.Parallel()
	for i, name := range []string{bankA, bankB} {
		for _, running := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/running=%t", name, running), func(t *testing.T) {
				t.Parallel()
				b := newBank(t)
				caller, l, other := b.inDoubt(), b.ledgers[i], b.ledgers[1-i]
				if !running {
					b.processes[name].Kill()
				}
				attempt := b.onlyDoubt(l).Attempt
				runs(t, b.agentVerb(l, "in-doubt"), 0, "ATTEMPT", attempt)
				runs(t, b.agentVerb(l, "force", attempt, "rollback"), 2, attempt, "If it was to commit", "add --yes")
				if l.prepared() != 1 {
					t.Fatal("a refused force changed the branch")
				}
				runs(t, b.agentVerb(l, "force", attempt, "rollback", "--yes", "--by", "ann"), 0, "forced to rolled_back by ann")
				runs(t, b.agentVerb(l, "in-doubt"), 0, "no branch in doubt")
				runs(t, b.agentVerb(l, "force", attempt, "commit", "--yes"), 2, "no branch in doubt")

				b.start()
				exits(t, caller, 4, `"outcome":"damaged"`, name+" is rolled_back")
				show := b.Client("show", "pay")
				eventually(t, func() error {
					if output := runs(t, show, 4).Output(); !strings.Contains(output, "forced to rolled_back by ann") {
						return fmt.Errorf("the operator is not named in %s", output)
					}
					return nil
				})
				exits(t, show, 4, "pay  damaged", other.name+"  committed", "did the opposite of the decision")
				if len(l.entries()) != 0 || len(other.entries()) != 1 {
					t.Errorf("the ledgers have %v and %v", l.entries(), other.entries())
				}
			})
		}
	}
}

func TestACommitForcedAtAnAgentThatAgreesRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	b := newBank(t)
	caller := b.inDoubt()
	for _, l := range b.ledgers {
		runs(t, b.agentVerb(l, "force", b.onlyDoubt(l).Attempt, "commit", "--yes", "--json"), 0, `"outcome":"committed"`, "@")
	}
	b.start()
	b.hear(caller)
	b.audit()
	runs(t, b.Client("show", "pay"), 0, "pay  committed")
	if log := b.processes[coordinator].Log(); strings.Contains(log, "kind=damage") {
		t.Errorf("an alarm in:\n%s", log)
	}
}

func TestInDoubtNeverTakesAnUnreachableDatabaseForAnEmptyOne(t *testing.T) {
	t.Parallel()
	built := proctest.CommandsFor(t)
	dir := t.TempDir()
	d, err := proctest.NewDeployment(t.Context(), built, dir)
	must(t, err)
	t.Cleanup(d.Close)
	closed, err := proctest.FreeAddress(t.Context())
	must(t, err)
	for resource, status := range map[string]int{"sqlite: bank.db": 2, "postgres: postgres://u@" + closed + "/d": 3} {
		path, err := d.WriteFile("*.yaml", "name: a\n"+resource+"\noperations: {one: {sql: SELECT 1}}\n")
		must(t, err)
		runs(t, d.AgentVerb("in-doubt", "--config", path), status)
	}
	if _, err := os.Stat(filepath.Join(dir, "bank.db")); err == nil {
		t.Error("a database was made")
	}
}

func TestAJournalFromAnOlderCopyTakesNoWorkUntilItIsAccepted(t *testing.T) {
	t.Parallel()
	b := newBank(t)
	b.start()
	runs(t, b.Client("accept-journal"), 0, "nothing to accept")
	marker, err := b.WriteFile("marker-*", "")
	must(t, err)
	data, backup := filepath.Join(filepath.Dir(marker), "data"), t.TempDir()
	b.processes[coordinator].Kill()
	must(t, os.CopyFS(backup, os.DirFS(data)))
	b.start()
	b.hear(b.submit(transfer{id: "lost", amount: 30}))
	b.processes[coordinator].Kill()
	must(t, os.RemoveAll(data))
	must(t, os.CopyFS(data, os.DirFS(backup)))
	must(t, b.processes[coordinator].Start())

	ask := b.Client("accept-journal")
	eventually(t, func() error {
		must(t, ask.Start())
		if status, err := ask.Wait(patiently(t)); err != nil || status != 2 {
			return fmt.Errorf("no alarm yet: %s", ask.Log())
		}
		return nil
	})
	exits(t, ask, 2, "restored from an older copy", "is rolled back", "add --yes")
	exits(t, b.submit(transfer{id: "next", amount: 7}), 3)
	runs(t, b.Client("accept-journal", "--yes"), 0, "accepted the journal of shard 0")
	exits(t, b.submit(transfer{id: "next", amount: 7}), 0)
}
