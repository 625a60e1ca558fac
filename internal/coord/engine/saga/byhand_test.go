package saga_test

import (
	"testing"
	"time"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestMarkIsRefusedWhereItCouldLeaveAnEffect(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(FailsToUndo, "a")
		s.Script(Fails, "b")
		start(s, call("a"), call("b"))
		s.WantRefused(markDone("nothing", "1"), protocol.CodeInvalid, "no step")
		s.WantRefused(markDone("a", "1"), protocol.CodeWrongState, "only a compensation that is stuck")
		s.WantRefused(markDone("b", "1"), protocol.CodeWrongState, "could not compensate")
		s.Do(markRefused("b"))
		s.Pass(time.Minute)
		s.WantRefused(markRefused("a"), protocol.CodeWrongState, "still being tried")
		s.Do(markDone("a", ""))
		s.Want("compensated (refused): a=compensated b=refused")
		s.WantRuns("+a")
	})
}

func TestStepThatIsMarkedAsRefusedAndHadRunIsDamageUntilForgotten(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(LosesAnswers, "a")
		start(s, call("a"))
		s.Away(DB)
		s.Do(markRefused("a"))
		equal(t, "outcome while the agent is away", s.Result().Outcome, protocol.Compensated)
		s.Script(Works, "a")
		s.Takeover()
		s.Back(DB)
		s.Want("compensated (damage): a=refused")
		equal(t, "damaged sagas", s.Engine.Status(s.Now).Damaged, 1)
		s.Do(forget)
		equal(t, "sagas in memory", s.Engine.Holds(ID), false)
		equal(t, "outcome", s.Result().Outcome, protocol.Damaged)
	})
}

func TestStepThatIsGivenUpAfterThePivotEndsTheSagaAsDamaged(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(Fails, "b")
		s.Saga(pivot(call("a")), call("b"), call("needs-b"), after(call("free"), "a"))
		s.Do(markRefused("b"))
		s.Want("terminated (damage): a=completed b=refused needs-b=skipped free=completed")
	})
}

func TestTerminationWithdrawsATwoPhaseStepAndEndsAChild(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Script(LosesRequests, "both2")
		s.Saga(twoPhase("both"), after(child(s, "child", call("a"), wait("never"))))
		s.Do(terminate)
		s.Script(Works, "both2")
		s.Pass(time.Minute)
		equal(t, "the transaction", s.ResultOf(s.Step("both").Transaction).Outcome, protocol.RolledBack)
		equal(t, "the child", s.ResultOf(s.Step("child").Transaction).State, protocol.StateTerminated)
		s.WantEffects("a")
	})
}

func TestRepeatOfAMarkSucceedsAfterTheMarkHasLetTheSagaComplete(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(Fails, "a")
		start(s, pivot(call("a")))
		s.Do(markDone("a", "1"))
		equal(t, "the saga is in memory", s.Engine.Holds(ID), false)
		s.Do(markDone("a", "1"))
		s.WantRefused(markRefused("a"), protocol.CodeWrongState, "not a saga that is going on")
	})
}

func TestOwnerThatHasBeenReplacedDoesNotSayThatDamageIsForgotten(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Away(DB)
		s.Saga(call("a"))
		s.Do(terminate)
		s.Do(forget)
		equal(t, "the saga waits for its agent's word", s.Engine.Holds(ID), true)
		// The successor may hear from the agent that the step has run after all.
		s.Fenced = true
		equal(t, "the response", s.Send(forget).Result, nil)
	})
}
