package typescript

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestGoReadsTheAgentsNamesAndLocksAndTheAgentReadsGosMarkers(t *testing.T) {
	t.Parallel()
	s, ctx := newSite(t, dbtest.Database(t, dbtest.Postgres)), Context(t)
	s.startNode()
	s.Coordinator().Stop()
	tap, store := NewTap(t, s.Env), postgres.New(s.counter)
	_, err := store.Open(ctx, resource.Owner{Namespace: "syncpoint", Agent: "counter"})
	Succeeds(t, err)
	defer func() { Succeeds(t, store.Close()) }()
	key := func(branch string) protocol.BranchKey {
		return protocol.BranchKey{Journal: "00000000000000aa", Shard: 1, Attempt: "01900000-0000-7000-8000-000000000000", Branch: branch}
	}
	ask := func(kind protocol.Kind, branch string, peers ...string) protocol.Record {
		calls := []protocol.Invocation{{Op: "add", Args: protocol.Call("", "", change{"sent", amount}).Args}}
		return Inject(t, s.Env, tap, "counter", protocol.Record{Kind: kind, BranchKey: key(branch), Peers: peers, Calls: calls})
	}

	// The second list is too long for a prepared transaction's name.
	for branch, peers := range map[string][]string{"0": {"a", "b"}, "1": slices.Repeat([]string{strings.Repeat("p", 64)}, 3)} {
		Equal(t, "the vote", ask(protocol.KindPrepare, branch, peers...).Vote, protocol.VoteYes)
		found, err := store.Recover(ctx)
		Succeeds(t, err)
		if len(found.Prepared) != 1 || found.Prepared[0].Key != key(branch) || !slices.Equal(found.Prepared[0].Peers, peers) {
			t.Fatalf("Go finds %+v", found.Prepared)
		}
		_, err = store.Begin(ctx, resource.Claim{Key: key(branch), LockWait: time.Second})
		Fails(t, err, resource.ErrBusy)
		Equal(t, "the outcome", ask(protocol.KindRollback, branch).Outcome, protocol.RolledBack)
	}

	for branch, marker := range map[string]resource.Marker{
		"later": {State: resource.StateCommitted, Detail: []byte(`{"results":[0.10],"later":true,"subordinate":"below","memos":{"0":1}}`)},
		"try":   {State: resource.StateReserved},
	} {
		_, err = store.Mark(ctx, key(branch), marker)
		Succeeds(t, err)
	}
	later := ask(protocol.KindStep, "later")
	if later.Outcome != protocol.Committed || !later.Later || later.Subordinate != "below" || string(later.Results[0]) != "0.10" {
		t.Errorf("a step that Go has stored is answered with %+v", later)
	}
	Equal(t, "the answer to a compensation that needs Go's memos", ask(protocol.KindCompensate, "later").Kind, protocol.KindFailure)
	for _, kind := range []protocol.Kind{
		protocol.KindPrepare, protocol.KindHandoff, protocol.KindCommit, protocol.KindRollback, protocol.KindAsk,
	} {
		Equal(t, "the answer about a try to "+string(kind), ask(kind, "try").Kind, protocol.KindFailure)
	}
	s.holds("sent", 0)
}

func TestTheAgentReportsADecisionThatWasForcedInGo(t *testing.T) {
	t.Parallel()
	s := newSite(t, dbtest.Database(t, dbtest.Postgres))
	s.startNode("KILL_WHEN=before", "KILL_AT=^COMMIT PREPARED")
	answer := s.submit(twoPhase, "forced")
	s.nodeIsKilled()
	operator := agent.New(nil, "counter", postgres.New(s.counter), agent.Config{Logger: Quiet})
	doubts, err := operator.InDoubt(Context(t))
	Succeeds(t, err)
	Equal(t, "the branches in doubt", len(doubts), 1)
	Succeeds(t, operator.Force(Context(t), doubts[0].Attempt, protocol.RolledBack, "ops"))

	s.startNode()
	forced := Reaches(t, answer).Is(t, protocol.Damaged).Branches[0].Forced
	Equal(t, "who is said to have forced it", forced != nil && forced.By == "ops", true)
	s.Eventually("the report is noted", func() bool {
		return s.number(s.counter, "SELECT count(*) FROM syncpoint_markers WHERE state = 'forced'") == 0
	})
}
