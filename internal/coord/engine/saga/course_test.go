package saga_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestIndependentStepsRunAtOnceAndAJoinWaitsForAll(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(LosesAnswers, "left", "right")
		s.Saga(call("left"), after(call("right")), after(call("join"), "left", "right"))
		s.WantRuns("+left +right")
		s.Script(Works, "left")
		s.Pass(time.Minute)
		s.Want("running: left=completed right=running join=waiting")
		s.Script(Works, "right")
		s.Pass(time.Minute)
		s.Want("completed: left=completed right=completed join=completed")
		s.WantRuns("+left +right +join")
	})
}

func TestRefusalIsFinalAndEachStepIsCompensatedAfterThoseThatDependOnIt(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(FailsToUndo, "b")
		s.Script(Refuses, "c")
		start(s, call("a"), call("b"), call("c"))
		s.Want("compensating (refused): a=completed b=compensating c=refused")
		s.Script(Works, "b", "c")
		s.Pass(time.Minute)
		s.Want("compensated (refused): a=compensated b=compensated c=refused")
		s.WantRuns("+a +b -b -a")
		equal(t, "the refusal's message", s.Step("c").Error, "no")
	})
}

func TestReasonNamesTheRefusedStepAndLaterStepsAreSkipped(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Script(Refuses, "b")
		s.Saga(call("a"), call("b"), call("never"))
		s.Want("compensated (refused): a=compensated b=refused never=skipped")
		equal(t, "reason", *s.Result().Reason, protocol.Reason{Code: protocol.ReasonRefused, Agent: DB, Step: "b", Message: "no"})
	})
}

func TestBranchesOfAGraphAreCompensatedIndependently(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(FailsToUndo, "left")
		s.Script(Refuses, "join")
		s.Saga(call("root"), call("left"), after(call("right"), "root"), after(call("join"), "left", "right"))
		s.Want("compensating (refused): root=completed left=compensating right=compensated join=refused")
	})
}

func TestLongestSagaIsCompensatedInReverse(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		var steps []protocol.Step
		var done, undone []string
		for i := range protocol.MaxSteps - 1 {
			name := "n" + strconv.Itoa(i)
			steps, done, undone = append(steps, call(name)), append(done, "+"+name), append([]string{"-" + name}, undone...)
		}
		s.Script(Refuses, "no")
		start(s, append(steps, call("no"))...)
		equal(t, "outcome", s.Result().Outcome, protocol.Compensated)
		s.WantRuns(strings.Join(append(done, undone...), " "))
	})
}

func TestStepWithoutCompensationIsKept(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(Refuses, "c")
		start(s, call("a"), kept(Final(DB, "mail").As("mail")), kept(twoPhase("both")), call("c"))
		s.Want("compensated (refused): a=compensated mail=kept both=kept c=refused")
		s.WantEffects("both both2 mail")
	})
}

func TestOutcomeOfAStepWithoutCompensationIsFoundOutBeforeEarlierStepsAreUndone(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(LosesRequests, "mail")
		start(s, call("a"), kept(Final(DB, "mail").As("mail")))
		s.Do(cancel)
		s.Want("compensating (cancelled): a=completed mail=running")
		s.Script(Works, "mail")
		s.Pass(time.Minute)
		s.Want("compensated (cancelled): a=compensated mail=skipped")
		s.WantRuns("+a -a")
	})
}

func TestDeadlineOfTheSagaCompensatesAStepWhoseAnswerIsLost(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(LosesAnswers, "b")
		s.Submit(withDeadline(time.Hour, call("a"), call("b")))
		s.Pass(time.Hour - time.Second)
		s.Want("running: a=completed b=running")
		s.WantEffects("a b")
		s.Pass(time.Second)
		s.Want("compensating (deadline): a=completed b=compensating")
		s.Script(Works, "b")
		s.Pass(time.Minute)
		s.Want("compensated (deadline): a=compensated b=compensated")
		s.WantRuns("+a +b -b -a")
	})
}

func TestTimeoutOfAStepCountsFromItsStartAndCompensates(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(LosesRequests, "b")
		start(s, call("a"), protocol.Step{Name: "nap", Sleep: protocol.Duration(day)}, within(call("b"), time.Minute))
		s.Pass(day + time.Minute - time.Second)
		s.Want("running: a=completed nap=completed b=running")
		s.Pass(time.Second)
		s.Script(Works, "b")
		s.Pass(time.Minute)
		s.Want("compensated (deadline): a=compensated nap=compensated b=compensated")
		s.WantRuns("+a -a")
	})
}

func TestDelaysDoubleWithJitterUpToTheirCapAndOutlastATakeover(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(Fails, "a")
		step := call("a")
		step.Retry = protocol.Retry{Initial: protocol.Duration(time.Hour), Max: protocol.Duration(4 * time.Hour)}
		start(s, step)
		for i, full := range []time.Duration{time.Hour, 2 * time.Hour, 4 * time.Hour, 4 * time.Hour} {
			failed := s.Step("a")
			equal(t, "failures", failed.Failures, i+1)
			if delay := failed.NextTry.Sub(s.Now); delay < full/2 || delay > full {
				t.Errorf("delay %d is %s, want between half of %s and all of it", i+1, delay, full)
			}
			s.Takeover()
			s.Pass(failed.NextTry.Sub(s.Now) - time.Millisecond)
			equal(t, "failures just before the next try", s.Step("a").Failures, i+1)
			s.Pass(time.Millisecond)
		}
		s.Do(retry)
		equal(t, "failures after an operator's retry", s.Step("a").Failures, 6)
	})
}

func TestExhaustedTriesCompensateTheSaga(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(Fails, "b")
		start(s, call("a"), tries(call("b"), 3))
		s.Pass(time.Minute)
		s.Want("compensated (retries_exhausted): a=compensated b=compensated")
		s.WantRuns("+a -a")
		equal(t, "message", s.Result().Reason.Message, "3 tries failed, the last with: the service is down")
	})
}

func TestAgentThatIsAwayUsesUpNoTriesAndShowsAsTrouble(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Away(DB)
		start(s, tries(call("a"), 1))
		s.Pass(time.Hour)
		equal(t, "the agent that the step waits for", s.Step("a").Offline, DB)
		equal(t, "trouble", s.Engine.Trouble(s.Now)[0].Kind, protocol.TroubleOffline)
		s.Back(DB)
		s.Want("completed: a=completed")
	})
}

func TestCompensationIsNeverGivenUp(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(FailsToUndo, "a")
		s.Script(Refuses, "b")
		start(s, tries(call("a"), 1), call("b"))
		s.Pass(time.Hour)
		s.Want("compensating (refused): a=compensating! b=refused")
		trouble := s.Engine.Trouble(s.Now)[0]
		equal(t, "trouble", trouble.Kind == protocol.TroubleStuck && trouble.Undoing && trouble.Agent == DB, true)
		equal(t, "notices", len(s.Notices), 1)
		s.Script(Works, "a")
		s.Pass(time.Minute)
		s.Want("compensated (refused): a=compensated b=refused")
	})
}

func TestAfterThePivotStepsAreTriedUntilTheySucceed(t *testing.T) {
	t.Parallel()
	for name, behaviour := range map[string]Behaviour{"refuses": Refuses, "fails": Fails} {
		t.Run(name, func(t *testing.T) {
			inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
				s.Script(behaviour, "c")
				start(s, call("a"), pivot(call("b")), within(tries(call("c"), 1), time.Second))
				s.Pass(time.Hour)
				s.Want("running: a=completed b=completed c=running!")
				s.WantRefused(cancel, protocol.CodeWrongState, "point of no return")
				s.Script(Works, "c")
				s.Pass(time.Minute)
				s.Want("completed: a=completed b=completed c=completed")
				s.WantRuns("+a +b +c")
			})
		})
	}
}

func TestCancelWaitsForTheOutcomeOfThePivot(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		lost       Behaviour
		want, runs string
	}{
		"it has run":     {LosesAnswers, "completed: a=completed b=completed", "+a +b"},
		"it has not run": {LosesRequests, "compensated (cancelled): a=compensated b=skipped", "+a -a"},
	} {
		t.Run(name, func(t *testing.T) {
			inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
				s.Script(c.lost, "b")
				start(s, call("a"), pivot(call("b")))
				s.Do(cancel)
				s.Want("running (cancelled): a=completed b=running")
				s.Script(Works, "b")
				s.Pass(time.Minute)
				s.Want(c.want)
				s.WantRuns(c.runs)
			})
		})
	}
}

func TestOutsideRefusalAfterAnUnansweredCopyIsCompensated(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(LosesAnswers, "charge")
		start(s, outside("charge"))
		s.Script(Refuses, "charge")
		s.Pass(time.Minute)
		s.Want("compensated (refused): charge=compensated")
		s.WantRuns("+charge -charge")
	})
}

func TestOutsidePivotsRefusalAfterAnUnansweredCopyIsNotFinal(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(LosesAnswers, "charge")
		start(s, call("a"), tries(pivot(outside("charge")), 2))
		s.Script(Refuses, "charge")
		s.Pass(time.Hour)
		s.Want("running (retries_exhausted): a=completed charge=running!")
		equal(t, "it needs an operator", s.Step("charge").NeedsOperator, true)
		s.Do(markDone("charge", "null"))
		s.Want("completed: a=completed charge=completed")
		s.WantEffects("a charge")
	})
}

func TestReferenceToSomethingThatAResultLacksCompensates(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Saga(call("a"), protocol.Call(DB, "do", map[string]any{"name": protocol.From("a", "id")}).As("b"))
		s.Want("compensated (bad_arguments): a=compensated b=refused")
		equal(t, "the reason names the path", strings.Contains(s.Result().Reason.Message, `nothing at "a.id"`), true)
	})
}

func TestWindowBoundsTheOpenStepsOfAnAgentButHoldsUpNoCompensation(t *testing.T) {
	RunWith(t, kernel.Config{StepWindow: 1}, func(_ *testing.T, s *Shard) {
		s.Saga(call("a"), wait("gate"))
		s.Script(LosesAnswers, "slow")
		s.Submit(protocol.Transaction{ID: "slow", Steps: []protocol.Step{call("slow")}})
		s.Submit(protocol.Transaction{ID: "next", Steps: []protocol.Step{call("next")}})
		s.Do(cancel)
		s.WantRuns("+a +slow -a")
		s.Script(Works, "slow")
		s.Pass(time.Minute)
		s.WantRuns("+a +slow -a +next")
	})
}

func TestFunctionIsShownFirstWithEachTurnAfterTheOneBefore(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Submit(protocol.Transaction{Function: s.Function(func(f *flow.Run) error {
			Start(f, call("a"))
			_ = run(f, call("b"))
			return run(f, call("c"))
		})})
		var shown []string
		for _, step := range s.Result().Steps {
			shown = append(shown, step.Name+"<"+strings.Join(step.After, ","))
		}
		equal(t, "steps", strings.Join(shown, " "), "$function< a<$function b<$function c<a,b")
	})
}

func TestFunctionWaitsForItsHostAndIsStuckUntilItReturns(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		asFunction(s, call("a"), wait("gate"))
		s.Away(Host)
		s.Do(signal("gate", ""))
		s.Pass(time.Hour)
		s.Want("running: $function=running! a=completed gate=completed")
		equal(t, "cause", s.Engine.Trouble(s.Now)[0].Cause, "host is offline")
		s.WantRefused(markDone(protocol.FunctionStep, "1"), protocol.CodeWrongState, "a function is never marked")
		s.Back(Host)
		s.Want("completed: a=completed gate=completed")
	})
}
