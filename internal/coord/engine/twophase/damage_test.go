package twophase_test

import (
	"testing"
	"time"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/enginetest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestForcedCommitOfAnotherCopyOfAReadOnlyBranchIsDamage(t *testing.T) {
	Run(t, func(t *testing.T, s *Shard) {
		s.Script(LosesRequests, "a", "b")
		s.Submit(protocol.Transaction{Branches: []protocol.Branch{Call(DB, "a"), Call(OtherDB, "b")}})
		// One replica finds nothing to change. A copy of the prepare writes at another, where an operator commits it.
		key := s.Sent[0].Record.BranchKey
		s.Engine.Receive(s.Now, DB, &protocol.Record{
			Kind: protocol.KindVote, BranchKey: key, Answers: protocol.KindPrepare, Vote: protocol.VoteReadOnly,
		})
		s.Engine.Receive(s.Now, DB, &protocol.Record{
			Kind: protocol.KindResync, BranchKey: key, Forced: &protocol.Forced{Outcome: protocol.Committed, By: "ops"},
		})
		s.Script(Refuses, "b")
		s.Pass(time.Minute)
		if r := s.Result(); r.Outcome != protocol.Damaged || !r.Branches[0].Damaged || r.Branches[0].State != protocol.StateCommitted {
			t.Errorf("the result is %+v, want damage at a branch that has committed", r)
		}
	})
}
