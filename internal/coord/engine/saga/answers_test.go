package saga_test

import (
	"strconv"
	"strings"
	"testing"
	"time"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestFirstLateAnswerStandsAndMayBeRepeatedAfterTheEnd(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(AnswersLater, "a")
		start(s, call("a"), wait("gate"))
		s.Takeover()
		equal(t, "state", s.Step("a").State, protocol.StateAwaitingAnswer)
		s.Do(answer(s.Tokens["a"], "1"))
		s.Do(refuseLater(s.Tokens["a"]))
		s.Do(signal("gate", ""))
		s.Do(answer(s.Tokens["a"], "2"))
		s.Want("completed: a=completed gate=completed")
		equal(t, "result", string(s.Step("a").Result), "1")
	})
}

func TestLateRefusalCompensatesItsOwnStepToo(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		s.Script(AnswersLater, "b")
		start(s, call("a"), call("b"))
		s.Do(refuseLater(s.Tokens["b"]))
		s.Want("compensated (refused): a=compensated b=compensated")
		s.WantRuns("+a +b -b -a")
		equal(t, "the reason has the message", strings.HasSuffix(s.Result().Reason.Message, "declined"), true)
	})
}

func TestLateRefusalAfterThePivotRunsTheStepAgainWithANewToken(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(AnswersLater, "b")
		start(s, pivot(call("a")), call("b"))
		first := s.Tokens["b"]
		s.Do(refuseLater(first))
		s.Pass(time.Minute)
		s.WantRefused(answer(first, "1"), protocol.CodeWrongState, "no longer waits")
		s.Do(answer(s.Tokens["b"], "1"))
		s.Want("completed: a=completed b=completed")
	})
}

func TestAnswerAfterTheStepsTimeoutIsRefused(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		s.Script(AnswersLater, "a")
		start(s, within(call("a"), day))
		s.Pass(day)
		s.Want("compensated (deadline): a=compensated")
		s.WantRefused(answer(s.Tokens["a"], "1"), protocol.CodeWrongState, "no longer waits")
		s.WantEffects("")
	})
}

func TestAnswersThatTheJournalCouldNotHoldAreRefused(t *testing.T) {
	Run(t, func(_ *testing.T, s *Shard) {
		var steps []protocol.Step
		for i := range 5 {
			name := "n" + strconv.Itoa(i)
			s.Script(LosesRequests, name)
			steps = append(steps, after(call(name)))
		}
		s.Saga(steps...)
		// The answers come ahead of their steps' own reports, and count all the same.
		large := `"` + strings.Repeat("x", 60<<10) + `"`
		for _, sent := range s.Sent[:4] {
			s.Do(answer(sent.Record.Token, large))
		}
		last := s.Sent[4].Record.Token
		s.WantRefused(answer(last, large), protocol.CodeInvalid, "would pass the limit")
		s.WantRefused(answer(last, strings.Repeat("[", 9000)+strings.Repeat("]", 9000)), protocol.CodeInvalid, "64 levels")
	})
}

func TestSignalThatComesEarlyIsKeptAndTheFirstValueStands(t *testing.T) {
	inBothForms(t, func(t *testing.T, s *Shard, start starter) {
		start(s, wait("first"), wait("second"))
		s.Do(signal("second", `{"a":1,"b":2}`))
		s.Takeover()
		s.Do(signal("second", `{"b": 2, "a": 1}`))
		s.WantRefused(signal("second", "3"), protocol.CodeWrongState, "another value")
		s.Do(signal("first", ""))
		s.Want("completed: first=completed second=completed")
		equal(t, "result", string(s.Step("second").Result), `{"a":1,"b":2}`)
	})
}

func TestOnlyARepeatOfItsOwnRequestMaySignalAFinishedSaga(t *testing.T) {
	inBothForms(t, func(_ *testing.T, s *Shard, start starter) {
		start(s, wait("go"))
		first := signal("go", "1")
		first.Ref = "first"
		s.Do(first)
		s.Do(first)
		s.WantRefused(signal("go", "1"), protocol.CodeWrongState, "finished as completed")
	})
}
