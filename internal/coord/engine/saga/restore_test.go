package saga_test

import (
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// letGoOn lets a restored function take turns again. A listed saga needs no such word.
func letGoOn(s *Shard) {
	if s.Result().Steps[0].Name == protocol.FunctionStep {
		s.Do(retry)
	}
}

func TestRestoredSagaSendsNothingUntilTheJournalIsAccepted(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Script(LosesRequests, "a")
		s.Submit(withDeadline(time.Minute, call("a")))
		s.Backup()()
		s.Script(Works, "a")
		sent := len(s.Sent)
		s.Pass(time.Hour)
		equal(t, "records sent during the alarm", len(s.Sent), sent)
		s.AcceptJournal()
		// The deadline has passed, and no longer applies.
		s.Want("completed: a=completed")
	})
}

func TestRestoredSagaFindsThatItHadBeenCompensated(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(LosesRequests, "b")
		start(s, call("a"), call("b"))
		restore := s.Backup()
		s.Script(Works, "b")
		s.Do(cancel)
		restore()
		s.AcceptJournal()
		letGoOn(s)
		s.Want("compensated (interrupted): a=compensated b=skipped")
		s.WantRuns("+a -a")
	})
}

func TestRestoredSagaThatIsCancelledUndoesTheStepsThatItHadComeTo(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(LosesRequests, "a")
		start(s, call("a"), call("b"), call("c"), wait("never"))
		restore := s.Backup()
		s.Script(Works, "a")
		s.Pass(time.Minute)
		s.WantEffects("a b c")
		restore()
		s.Do(cancel)
		s.AcceptJournal()
		letGoOn(s)
		s.WantEffects("")
	})
}

func TestRestoredSagaThatIsCancelledCompensatesAnOutsideCallThatItMayHaveComeTo(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Saga(wait("gate"), outside("a"), wait("never"))
		restore := s.Backup()
		s.Do(signal("gate", ""))
		restore()
		s.Do(cancel)
		s.AcceptJournal()
		s.Want("compensated (cancelled): gate=skipped a=compensated never=skipped")
		s.WantRuns("+a -a")
	})
}

func TestCancelledSagaThatFindsItsPivotDoneCompletesPastAStepThatWasOmitted(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Saga(wait("extra"), when(call("a"), "extra"), pivot(call("b")), call("c"))
		restore := s.Backup()
		s.Script(LosesRequests, "c")
		s.Do(signal("extra", "false"))
		restore()
		s.Script(Works, "c")
		s.Do(cancel)
		s.AcceptJournal()
		s.Do(signal("extra", "false"))
		s.Want("completed: extra=completed a=skipped b=completed c=completed")
		s.WantRuns("+b +c")
	})
}

func TestCancelledFunctionWaitsForALateAnswerThatTheJournalHasLost(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(AnswersLater, "a")
		asFunction(s, call("a"), call("b"), wait("never"))
		restore := s.Backup()
		s.Do(answer(s.Tokens["a"], "1"))
		restore()
		s.Do(cancel)
		s.AcceptJournal()
		letGoOn(s)
		s.Want("running (cancelled): a=awaiting_answer!")
		s.WantEffects("a b")
		s.Do(answer(s.Tokens["a"], "1"))
		s.Want("compensated (cancelled): a=compensated b=compensated never=skipped")
		s.WantRuns("+a +b -b -a")
	})
}

func TestRestoredFunctionNeverGivesUpAStepAfterWhichItMayHaveGoneOn(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(LosesRequests, "a")
		s.Saga(child(s, "child", tries(outside("a"), 1)), call("b"), wait("never"))
		restore := s.Backup()
		s.Script(Works, "a")
		s.Pass(time.Minute)
		restore()
		s.Script(Fails, "a")
		s.AcceptJournal()
		s.Do(protocol.Request{Verb: protocol.VerbRetry, ID: s.Step("child").Transaction})
		s.Pass(time.Hour)
		s.Want("running: child=running b=waiting never=waiting")
		s.Script(Works, "a")
		s.Pass(time.Minute)
		s.Want("running: child=completed b=completed never=awaiting_signal")
		s.WantEffects("a b")
	})
}

func TestChildCannotBeCancelledAloneIfItsParentMayHaveGoneOn(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Script(LosesRequests, "a")
		asFunction(s, child(s, "child", call("a")), call("b"), wait("never"))
		restore := s.Backup()
		s.Script(Works, "a")
		s.Pass(time.Minute)
		restore()
		cancelChild := protocol.Request{Verb: protocol.VerbCancel, ID: s.Step("child").Transaction}
		s.WantRefused(cancelChild, protocol.CodeWrongState, "may have gone on")
		s.AcceptJournal()
		s.WantRefused(cancelChild, protocol.CodeWrongState, "may have gone on")
		s.Do(cancel)
		letGoOn(s)
		s.Do(protocol.Request{Verb: protocol.VerbRetry, ID: cancelChild.ID})
		s.WantEffects("")
	})
}

func TestQuestionThatNoLongerMattersGivesUpItsPlaceInTheWindow(t *testing.T) {
	RunWith(t, kernel.Config{StepWindow: 1}, func(_ *testing.T, s *Shard) {
		s.Script(LosesRequests, "pivot")
		s.Saga(call("a"), pivot(call("pivot")), wait("gate"))
		s.Submit(protocol.Transaction{ID: "other", Steps: []protocol.Step{wait("go"), call("b"), wait("never")}})
		s.Backup()()
		// The restored saga asks whether a was compensated. The pivot's answer comes instead, which shows that it was not.
		s.Script(LosesRequests, "a")
		s.Script(Works, "pivot")
		s.AcceptJournal()
		pivotKey := s.Sent[1].Record.BranchKey
		s.Engine.Receive(s.Now, DB, &protocol.Record{
			Kind: protocol.KindAck, BranchKey: pivotKey, Answers: protocol.KindStep, Outcome: protocol.Committed,
		})
		s.Want("running: a=completed pivot=completed gate=awaiting_signal")
		s.Do(protocol.Request{Verb: protocol.VerbSignal, ID: "other", Signal: "go"})
		s.Do(protocol.Request{Verb: protocol.VerbCancel, ID: "other"})
		s.WantRuns("+a +b -b")
	})
}

func TestNewOwnerHearsTheAgentOfTheNextStepBeforeItCompensates(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		s.Saga(call("a"), wait("gate"), Call(OtherDB, "b").As("b"))
		s.Away(OtherDB)
		s.Takeover()
		s.Do(cancel)
		s.Pass(time.Hour)
		s.Want("running (cancelled): a=completed gate=awaiting_signal b=waiting")
		s.Back(OtherDB)
		s.Pass(LinkTimeout)
		s.Want("compensated (cancelled): a=compensated gate=skipped b=skipped")
	})
}
