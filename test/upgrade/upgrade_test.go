//go:build upgrade

package upgrade_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const oldRow = `{"id":%q,"branches":[{"agent":"a","op":"move","args":{"account":1,"amount":%d}},` +
	`{"agent":"b","op":"move","args":{"account":1,"amount":%[2]d}}]}` + "\n"

// Each piece of work moves a power of two, so that a wrong sum names it.
func TestStoreOfTheFirstReleaseOpensAndItsWorkFinishes(t *testing.T) {
	w := newWorld(t)
	coord := w.ready(w.embedded(w.old))
	a, b, client := w.agent(w.old, "a"), w.agent(w.old, "b"), w.client()
	_, err := w.oldClient(fmt.Sprintf(oldRow, "finished", 1), "submit", "-")
	Succeeds(t, err)
	batch, err := w.WriteFile("*.jsonl", fmt.Sprintf(oldRow, "row 1", 2))
	Succeeds(t, err)
	_, err = w.oldClient("", "submit", batch, "--job", "nightly")
	Succeeds(t, err)

	start := func(id string, tx protocol.Transaction, state protocol.State) {
		tx.ID = id
		_, err := client.Start(w.ctx, tx)
		Succeeds(t, err)
		w.until(client, id, func(r protocol.Result) bool { return r.State == state })
	}
	// crashAt has b die at its next commit.
	crashAt := func(point fault.Point, then func()) {
		Succeeds(t, b.Restart(proctest.CrashAt(point)))
		Succeeds(t, b.WaitReady(w.ctx))
		then()
		_, err := b.Wait(w.ctx)
		Succeeds(t, err)
	}
	v, err := client.Manager().Start(w.ctx, "managed", protocol.Options{})
	Succeeds(t, err)
	_, err = v.Call(w.ctx, move("a", 2, 4))
	Succeeds(t, errors.Join(err, client.Manager().End(w.ctx, v)))
	_, err = client.Manager().Prepare(w.ctx, "managed")
	Succeeds(t, err)
	start("stuck", protocol.Transaction{Steps: []protocol.Step{
		protocol.Call("a", "jam", Move{Account: 1, Amount: 8}).As("jam"), move("a", Accounts+1, 1).As("refused"),
	}}, protocol.StateCompensating)
	crashAt(fault.AfterCommit, func() {
		start("in doubt", protocol.Transaction{
			Branches: []protocol.Branch{move("a", 3, 16), move("b", 3, 16)}, Options: protocol.Options{LastAgent: "b"},
		}, protocol.StateLastAgentPending)
	})
	start("preparing", protocol.Transaction{Branches: []protocol.Branch{move("a", 4, 32), move("b", 4, 32)}}, protocol.StatePreparing)
	start("running", protocol.Transaction{
		Steps: []protocol.Step{move("a", 1, 64).As("one"), move("b", 1, 64).As("two")},
	}, protocol.StateRunning)
	start("two-phase step", protocol.Transaction{
		Steps: []protocol.Step{{Pivot: true, Branches: []protocol.Branch{move("a", 5, 128), move("b", 5, 128)}}},
	}, protocol.StateRunning)
	a.Kill()
	coord.Kill()

	w.ready(w.embedded(w.now))
	_, err = w.stores["a"].DB.ExecContext(w.ctx, "CREATE TABLE mended (n int)")
	Succeeds(t, err)
	w.agent(w.now, "a")
	w.agent(w.now, "b")
	Got(client.Manager().Commit(w.ctx, "managed")).Is(t, protocol.Committed)
	for id, outcome := range map[string]protocol.Outcome{
		"finished": protocol.Committed, "in doubt": protocol.Committed, "preparing": protocol.Committed,
		"running": protocol.Completed, "two-phase step": protocol.Completed, "stuck": protocol.Compensated,
	} {
		Equal(t, id, w.until(client, id, finished).Outcome, outcome)
	}
	// Neither an id nor a job's row runs again, and the index has been rebuilt with terms.
	_, err = w.oldClient(fmt.Sprintf(oldRow, "finished", 1), "submit", "-")
	again := w.Client("submit", batch, "--job", "nightly")
	Succeeds(t, errors.Join(err, again.Start()))
	status, err := again.Wait(w.ctx)
	Succeeds(t, err)
	Equal(t, "the job's status", status, 0)
	page, err := client.List(w.ctx, protocol.Filter{Agent: "b", IDPrefix: "fini"})
	Succeeds(t, err)
	Equal(t, "found", len(page.Results), 1)
	Equal(t, "sums", [2]int64{w.moved("a"), w.moved("b")}, [2]int64{1 + 2 + 4 + 16 + 32 + 64 + 128, 1 + 2 + 16 + 32 + 64 + 128})
}

func TestProcessesAreReplacedOneAtATimeUnderLoad(t *testing.T) {
	w := newWorld(t)
	w.startNATS()
	coordinators := []*proctest.Process{w.ready(w.coordinator(w.old, "0")), w.ready(w.coordinator(w.old, "1"))}
	agents := []*proctest.Process{w.agent(w.old, "a"), w.agent(w.old, "b"), w.agent(w.old, "a"), w.agent(w.old, "b")}
	client := w.client()
	var done atomic.Int64
	var stopped atomic.Bool
	var load errgroup.Group
	for caller := range 4 {
		load.Go(func() (err error) {
			for n := 0; err == nil && !stopped.Load(); n++ {
				switch id := fmt.Sprint(caller, "-", n); caller {
				case 0:
					var output string
					if output, err = w.oldClient(fmt.Sprintf(oldRow, id, 1), "submit", "-"); err != nil {
						err = fmt.Errorf("%w: %s", err, output)
					}
				case 1:
					_, err = client.Saga(w.ctx, id, move("a", 2, 1).As("one"), move("b", 2, 1).As("two"))
				default:
					_, err = client.Commit(w.ctx, id, move("a", caller+1, 1), move("b", caller+1, 1))
				}
				done.Add(1)
			}
			return err
		})
	}
	goesOn := func() {
		goal := done.Load() + 40
		Succeeds(t, proctest.Until(w.ctx, func() error {
			if done.Load() < goal {
				return errors.New("the load has stalled")
			}
			return nil
		}))
	}
	for i, p := range coordinators {
		goesOn()
		Succeeds(t, p.Terminate(w.ctx))
		w.ready(w.coordinator(w.now, fmt.Sprint(i)))
	}
	for _, p := range agents {
		goesOn()
		Succeeds(t, p.Terminate(w.ctx))
		w.agent(w.now, p.Name)
	}
	goesOn()
	stopped.Store(true)
	Succeeds(t, load.Wait())
	Equal(t, "sums", [2]int64{w.moved("a"), w.moved("b")}, [2]int64{done.Load(), done.Load()})
}

var waiter = flow.Define[int, json.RawMessage]("host", "waiter")

const proceed flow.Signal[int] = "proceed"

func (w world) hostFunction() {
	conn, err := process.Connect(w.URL(), "host", Quiet)
	Succeeds(w.t, err)
	host := agent.New(conn, "host", external.New(0), agent.Config{Logger: Quiet})
	agent.Host(host, waiter, func(f *flow.Run, amount int) (json.RawMessage, error) {
		pay := protocol.Op[Move, json.RawMessage]("a", "move")
		_, _ = flow.Step(f, "before", pay, Move{Account: 1, Amount: int64(amount)})
		_, _ = proceed.Wait(f, 0)
		return flow.Step(f, "after", pay, Move{Account: 1, Amount: int64(amount)})
	})
	ctx, stop := context.WithCancel(w.ctx)
	ended := make(chan error)
	go func() { ended <- host.Run(ctx) }()
	w.t.Cleanup(func() {
		stop()
		Succeeds(w.t, <-ended)
		conn.Close()
	})
	Succeeds(w.t, proctest.Until(w.ctx, host.Ready))
}

func TestOldCoordinatorServesNewAgentsAndRefusesWhatItDoesNotKnow(t *testing.T) {
	w := newWorld(t)
	w.ready(w.embedded(w.old))
	w.agent(w.now, "a")
	w.agent(w.now, "b")
	w.hostFunction()
	client, step := w.client(), move("a", 1, 100).As("move")
	labels := protocol.Options{Labels: protocol.LabelsOf(map[string]string{"k": "v"})}
	Got(client.Submit(w.ctx, protocol.Transaction{
		Branches: []protocol.Branch{move("a", 1, 1), move("b", 1, 1)}, Options: labels,
	})).Is(t, protocol.Committed)

	skipped := step
	skipped.When = json.RawMessage("false")
	for name, tx := range map[string]protocol.Transaction{
		"function": waiter.Transaction("", 100), "condition": {Steps: []protocol.Step{skipped}},
		"sleep": {Steps: []protocol.Step{step, {Sleep: 1}}}, "signal": {Steps: []protocol.Step{step, {Signal: "go"}}},
		"child": {Steps: []protocol.Step{step, {Function: waiter.Transaction("", 100).Function}}},
	} {
		if _, err := client.Submit(w.ctx, tx); !errors.Is(err, protocol.ErrInvalid) {
			t.Errorf("a saga with a %s gives: %v", name, err)
		}
	}
	_, err := client.Operator("ops").Plan(w.ctx, protocol.VerbCancel, protocol.Filter{Labels: labels.Labels})
	Fails(t, err, protocol.ErrInvalid, "unknown verb")
	Equal(t, "sum", w.moved("a"), 1)
}

func TestOldCoordinatorTakesOverUntilTheJournalHasANewKindOfSagaAndThenStops(t *testing.T) {
	w := newWorld(t)
	w.startNATS()
	current := w.ready(w.coordinator(w.now, "data"))
	w.agent(w.old, "a")
	w.hostFunction()
	client := w.client()
	pay := func(id string) { Got(client.Saga(w.ctx, id, move("a", 1, 1).As("move"))).Is(t, protocol.Completed) }
	pay("first")
	Succeeds(t, current.Terminate(w.ctx))
	old := w.ready(w.coordinator(w.old, "data"))
	pay("first")
	pay("second")

	// The old one is the owner, and then stands by.
	Succeeds(t, old.Terminate(w.ctx))
	current = w.ready(w.coordinator(w.now, "new"))
	Succeeds(t, old.Start())
	w.ready(old)
	_, err := client.Start(w.ctx, waiter.Transaction("waits", 10))
	Succeeds(t, err)
	w.until(client, "waits", func(r protocol.Result) bool { return len(r.Steps) == 3 })
	current.Kill()
	if status, err := old.Wait(w.ctx); err != nil || status == 0 || !strings.Contains(old.Log(), "saga2") {
		t.Fatalf("the old coordinator ends with %d, %v", status, err)
	}

	Succeeds(t, current.Start())
	Succeeds(t, proceed.Send(w.ctx, client, "waits", 0))
	Equal(t, "outcome", w.until(client, "waits", finished).Outcome, protocol.Completed)
	Equal(t, "sum", w.moved("a"), 22)
}
