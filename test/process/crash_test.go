package process

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/support/fault"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// crashes has, for each kind of transfer, the points that a process passes in it.
var crashes = []struct {
	victim               string
	lastAgent, refusedBy string
	points               []fault.Point
}{
	{coordinator, "", "", []fault.Point{
		fault.VoteReceived, fault.BeforeDecision, fault.AfterDecision, fault.AckReceived, fault.BeforeFinish,
	}},
	{coordinator, "", bankB, []fault.Point{fault.VoteReceived, fault.BeforeFinish}},
	{coordinator, bankB, "", []fault.Point{
		fault.VoteReceived, fault.BeforeHandoff, fault.AfterHandoff, fault.AckReceived,
		fault.BeforeDecision, fault.AfterDecision, fault.BeforeFinish,
	}},
	{coordinator, bankA, bankA, []fault.Point{fault.AfterHandoff, fault.AckReceived, fault.BeforeDecision, fault.AfterDecision}},

	{bankA, "", "", []fault.Point{fault.BeforePrepare, fault.AfterPrepare, fault.BeforeCommit, fault.AfterCommit}},
	{bankB, "", "", []fault.Point{fault.BeforePrepare, fault.AfterPrepare, fault.BeforeCommit, fault.AfterCommit}},
	// Beside a last agent, and as the last agent.
	{bankA, bankB, "", []fault.Point{fault.AfterPrepare, fault.BeforeCommit}},
	{bankB, bankA, "", []fault.Point{fault.AfterPrepare, fault.BeforeCommit}},
	{bankA, bankA, "", []fault.Point{fault.BeforeCommit, fault.AfterCommit}},
	{bankB, bankB, "", []fault.Point{fault.BeforeCommit, fault.AfterCommit}},
	// A last agent refuses only when the victim is sure to have prepared.
	{bankA, bankB, bankB, []fault.Point{fault.BeforeRollback, fault.AfterRollback}},
	{bankB, bankA, bankA, []fault.Point{fault.BeforeRollback, fault.AfterRollback}},
}

func TestLedgersAgreeWithTheCallerAfterAKillAtEachPoint(t *testing.T) {
	t.Parallel()
	for _, c := range crashes {
		for _, point := range c.points {
			name := fmt.Sprintf("%s/%s/last=%s,refusal=%s", c.victim, point, cmp.Or(c.lastAgent, "none"), cmp.Or(c.refusedBy, "none"))
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				b := newBank(t)
				victim := b.processes[c.victim]
				must(t, victim.Start(proctest.CrashAt(point)))
				b.start()

				caller := b.submit(transfer{id: "hit", amount: 30, lastAgent: c.lastAgent, refusedBy: c.refusedBy})
				status, err := victim.Wait(patiently(t))
				if err != nil || status != proctest.Killed {
					t.Fatalf("%s did not die at the point: status %d, %v", c.victim, status, err)
				}
				must(t, victim.Start())
				b.hear(caller)
				// The same rows again, which shows that their locks are free.
				b.hear(b.submit(transfer{id: "next", amount: 7}))
				b.audit()
			})
		}
	}
}

const host = "host"

// sagaCrashes has the points that only a saga passes, and who passes them.
var sagaCrashes = map[fault.Point]string{fault.BeforeStart: coordinator, fault.AfterStart: coordinator, fault.AfterTurn: host}

func TestFunctionRunsEachStepOnceAfterAKillAtEachOfItsPoints(t *testing.T) {
	t.Parallel()
	proctest.SkipIfShort(t)
	program, err := proctest.BuildHost(t.Context())
	must(t, err)
	for point, name := range sagaCrashes {
		t.Run(string(point), func(t *testing.T) {
			t.Parallel()
			b := newSagaBank(t)
			hosting, err := b.Server(t.Context(), host, program, "--nats", b.URL())
			must(t, err)
			b.processes[host] = hosting
			victim := b.processes[name]
			must(t, victim.Start(proctest.CrashAt(point)))
			b.start()
			if name != host {
				must(t, hosting.Start())
			}
			b.waitReady(host)

			calls := transfer{id: "hit", amount: 30}.transaction().Branches
			line, err := json.Marshal(protocol.Transaction{ID: "hit", Function: new(protocol.Call(host, "transfer", calls))})
			must(t, err)
			path, err := b.WriteFile("function-*.jsonl", string(line))
			must(t, err)
			caller := b.Client("submit", path, "--json")
			must(t, caller.Start())
			if status, err := victim.Wait(patiently(t)); err != nil || status != proctest.Killed {
				t.Fatalf("%s did not die at the point: status %d, %v", name, status, err)
			}
			must(t, victim.Start())
			b.hear(caller)
			posted := fmt.Sprintf("%s %v %v", b.results["hit"].Outcome, b.ledgers[0].entries(), b.ledgers[1].entries())
			if want := "completed map[hit:[-30]] map[hit:[30]]"; posted != want {
				t.Errorf("got %s, want %s", posted, want)
			}
		})
	}
}

func TestNoCrashPointIsLeftOut(t *testing.T) {
	source, err := os.ReadFile("../../internal/support/fault/fault.go")
	must(t, err)
	covered := slices.Collect(maps.Keys(sagaCrashes))
	for _, c := range crashes {
		covered = append(covered, c.points...)
	}
	declared := regexp.MustCompile(`Point = "(.+)"`).FindAllSubmatch(source, -1)
	if len(declared) == 0 {
		t.Fatal("found no points")
	}
	for _, match := range declared {
		if point := fault.Point(match[1]); !slices.Contains(covered, point) {
			t.Errorf("no process is killed at %s", point)
		}
	}
}
