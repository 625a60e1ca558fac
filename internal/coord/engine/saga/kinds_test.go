package saga_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/flow"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// kindRow describes a kind of step to the tests in this file. The step is called x.
type kindRow struct {
	// kind is the name of the type.
	kind string
	step func(s *Shard) protocol.Step
	// effects names what the step leaves at the agents.
	effects string
	// stall keeps the step in progress, and is called before the saga starts. Release lets the step end.
	stall, release func(s *Shard)
	// whileStalled is the step's state then, and afterCancel its state if the saga is cancelled then.
	whileStalled, afterCancel string
	// afterRestore is the state of the step once a journal is accepted that lacks its start. A step that no agent can be
	// asked about waits for an operator.
	afterRestore string
	onlyFunction bool
}

func lose(behaviour Behaviour, name string) func(*Shard) {
	return func(s *Shard) { s.Script(behaviour, name) }
}

func repair(name string) func(*Shard) {
	return func(s *Shard) {
		s.Script(Works, name)
		s.Pass(time.Minute)
	}
}

func nothing(*Shard) {}

var kinds = []kindRow{
	{
		kind: "call", step: func(*Shard) protocol.Step { return call("x") }, effects: "x",
		stall: lose(LosesAnswers, "x"), release: repair("x"),
		whileStalled: "running", afterCancel: "compensated", afterRestore: "completed",
	},
	{
		kind: "outsideCall", step: func(*Shard) protocol.Step { return outside("x") }, effects: "x",
		stall: lose(LosesAnswers, "x"), release: repair("x"),
		whileStalled: "running", afterCancel: "compensated", afterRestore: "completed",
	},
	{
		kind: "twoPhase", step: func(*Shard) protocol.Step { return twoPhase("x") }, effects: "x x2",
		stall: lose(LosesRequests, "x2"), release: repair("x2"),
		whileStalled: "running", afterCancel: "skipped", afterRestore: "running!",
	},
	{
		kind: "child", step: func(s *Shard) protocol.Step { return child(s, "x", call("y")) }, effects: "y",
		stall: lose(LosesAnswers, "y"), release: repair("y"),
		whileStalled: "running", afterCancel: "refused", afterRestore: "running!",
	},
	{
		kind: "sleep", step: func(*Shard) protocol.Step { return protocol.Step{Name: "x", Sleep: protocol.Duration(day)} },
		stall: nothing, release: func(s *Shard) { s.Pass(day) },
		whileStalled: "sleeping", afterCancel: "skipped", afterRestore: "sleeping",
	},
	{
		kind: "signal", step: func(*Shard) protocol.Step { return wait("x") },
		stall: nothing, release: func(s *Shard) { s.Do(signal("x", "1")) },
		whileStalled: "awaiting_signal", afterCancel: "skipped", afterRestore: "awaiting_signal",
	},
	{
		kind: "value", step: func(*Shard) protocol.Step { return protocol.Step{Name: "x"} }, onlyFunction: true,
		stall: nothing, release: nothing,
		whileStalled: "completed", afterCancel: "compensated", afterRestore: "completed",
	},
}

// forEachKind starts a saga with the steps a, gate, x and last, for each kind of x. The saga waits for the signal gate,
// and x is stalled.
func forEachKind(t *testing.T, test func(t *testing.T, s *Shard, row kindRow)) {
	t.Parallel()
	for _, row := range kinds {
		for form, start := range map[string]starter{"listed": (*Shard).Saga, "function": asFunction} {
			if row.onlyFunction && form == "listed" {
				continue
			}
			t.Run(row.kind+"/"+form, func(t *testing.T) {
				Run(t, func(t *testing.T, s *Shard) {
					row.stall(s)
					start(s, call("a"), wait("gate"), row.step(s), wait("last"))
					test(t, s, row)
				})
			})
		}
	}
}

func stateOf(step protocol.StepResult) string {
	if step.Stuck {
		return string(step.State) + "!"
	}
	return string(step.State)
}

func (row kindRow) wantCompleted(s *Shard) {
	s.Do(signal("last", ""))
	s.Want("completed: a=completed gate=completed x=completed last=completed")
	s.WantEffects(strings.TrimSpace("a " + row.effects))
}

func TestEachKindHasARow(t *testing.T) {
	files, _ := filepath.Glob("kind_*.go")
	found := 0
	for _, file := range files {
		source, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		for _, match := range regexp.MustCompile(`func \((?:\w+ )?(\w+)\) traits\(\)`).FindAllSubmatch(source, -1) {
			found++
			// Messages cannot stand between other steps, so they have tests of their own.
			name := string(match[1])
			if name != "messages" && !slices.ContainsFunc(kinds, func(row kindRow) bool { return row.kind == name }) {
				t.Errorf("the kind %s in %s has no row in the table of kinds", name, file)
			}
		}
	}
	equal(t, "kinds in the source, besides messages", found-1, len(kinds))
}

func TestEachKindCompletesWithItsEffectOnce(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *Shard, row kindRow) {
		s.Do(signal("gate", ""))
		s.Pass(5 * LinkTimeout)
		equal(t, "the stalled step", stateOf(s.Step("x")), row.whileStalled)
		row.release(s)
		row.wantCompleted(s)
	})
}

func TestEachKindOutlastsTakeoversAndTheRewritingOfItsEntries(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *Shard, row kindRow) {
		s.Takeover()
		s.Do(signal("gate", ""))
		s.Takeover()
		s.Compact()
		s.Takeover()
		equal(t, "the stalled step", stateOf(s.Step("x")), row.whileStalled)
		row.release(s)
		s.Compact()
		s.Takeover()
		row.wantCompleted(s)
	})
}

func TestEachKindIsUndoneAfterItHasCompleted(t *testing.T) {
	forEachKind(t, func(_ *testing.T, s *Shard, row kindRow) {
		s.Do(signal("gate", ""))
		row.release(s)
		s.Do(cancel)
		s.Want("compensated (cancelled): a=compensated gate=compensated x=compensated last=skipped")
		s.WantEffects("")
	})
}

func TestEachKindLeavesNothingWhenItIsCancelledInProgress(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *Shard, row kindRow) {
		s.Do(signal("gate", ""))
		s.Do(cancel)
		if row.effects != "" {
			row.release(s)
		}
		equal(t, "the step", stateOf(s.Step("x")), row.afterCancel)
		s.WantEffects("")
		equal(t, "outcome", s.Result().Outcome, protocol.Compensated)
	})
}

func TestEachKindStaysWhenItsSagaIsTerminated(t *testing.T) {
	forEachKind(t, func(_ *testing.T, s *Shard, row kindRow) {
		s.Do(signal("gate", ""))
		row.release(s)
		s.Do(terminate)
		s.Pass(time.Minute)
		s.Want("terminated (damage): a=completed gate=completed x=completed last=skipped")
		s.WantEffects(strings.TrimSpace("a " + row.effects))
	})
}

func TestEachKindHasItsEffectOnceAfterARestore(t *testing.T) {
	forEachKind(t, func(t *testing.T, s *Shard, row kindRow) {
		restore := s.Backup()
		s.Do(signal("gate", ""))
		row.release(s)
		restore()
		s.AcceptJournal()
		s.Do(signal("gate", ""))
		if s.Result().Stuck && s.Result().Steps[0].Name == protocol.FunctionStep {
			s.Do(retry)
		}
		s.Pass(LinkTimeout)
		equal(t, "the step whose start was lost", stateOf(s.Step("x")), row.afterRestore)
		if s.Step("x").NeedsOperator {
			s.Do(markDone("x", "null"))
		} else {
			row.release(s)
		}
		row.wantCompleted(s)
	})
}

func TestMessagesGoOutLastAndOnlyIfTheSagaCompletes(t *testing.T) {
	t.Parallel()
	messages := []protocol.Message{{Subject: "m"}}
	for form, work := range map[string]func(*Shard) protocol.Transaction{
		"listed": func(*Shard) protocol.Transaction {
			return protocol.Transaction{Steps: []protocol.Step{call("a")}, Publish: messages}
		},
		"function": func(s *Shard) protocol.Transaction {
			return protocol.Transaction{Function: s.Function(func(f *flow.Run) error {
				flow.Publish(f, messages...)
				return run(f, call("a"))
			})}
		},
	} {
		t.Run(form+"/refused", func(t *testing.T) {
			Run(t, func(t *testing.T, s *Shard) {
				s.Script(Refuses, "a")
				s.Submit(work(s))
				equal(t, "outcome", s.Result().Outcome, protocol.Compensated)
				s.WantRuns("")
			})
		})
		t.Run(form+"/completed", func(t *testing.T) {
			Run(t, func(_ *testing.T, s *Shard) {
				s.Script(LosesRequests, protocol.Publisher)
				s.Submit(work(s))
				s.WantRefused(cancel, protocol.CodeWrongState, "point of no return")
				s.Script(Works, protocol.Publisher)
				s.Takeover()
				s.Want("completed: a=completed " + protocol.Publisher + "=completed")
				s.WantRuns("+a +m")
			})
		})
	}
}
