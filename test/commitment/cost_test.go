package commitment_test

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// counting is a resource that counts the calls for which a database syncs its log.
type counting struct {
	*memory.Resource
	syncs *atomic.Int64
}

func (c counting) Finish(ctx context.Context, key protocol.BranchKey, commit bool) error {
	c.syncs.Add(1)
	return c.Resource.Finish(ctx, key, commit)
}

func (c counting) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	c.syncs.Add(1)
	return c.Resource.Mark(ctx, key, marker)
}

func (c counting) Begin(ctx context.Context, claim resource.Claim) (resource.Session[*memory.Tx], error) {
	session, err := c.Resource.Begin(ctx, claim)
	return countingSession{session, c.syncs}, err
}

type countingSession struct {
	resource.Session[*memory.Tx]
	syncs *atomic.Int64
}

func (s countingSession) Prepare(ctx context.Context, marker resource.Marker) error {
	s.syncs.Add(1)
	return s.Session.Prepare(ctx, marker)
}

func (s countingSession) Commit(ctx context.Context, marker resource.Marker) error {
	s.syncs.Add(1)
	return s.Session.Commit(ctx, marker)
}

// cost is what one transaction takes when it shares no frame with another.
type cost struct {
	// messages are to and from agents. JetStream syncs each.
	messages int
	// forced are the journal's appends that the caller waits for. One more, which nobody waits for,
	// may follow to record the end.
	forced   int
	database int64
}

func TestEachOptimisationSavesMessagesAndForcedWrites(t *testing.T) {
	t.Parallel()
	write := func(agent string) protocol.Branch { return protocol.Call(agent, "add", 1) }
	read := func(agent string) protocol.Branch { return protocol.Call(agent, "add", 0) }
	for name, test := range map[string]struct {
		branches []protocol.Branch
		last     string
		want     cost
	}{
		"normal":        {branches: []protocol.Branch{write("a"), write("b")}, want: cost{messages: 8, forced: 1, database: 4}},
		"one read-only": {branches: []protocol.Branch{write("a"), read("b")}, want: cost{messages: 6, forced: 1, database: 2}},
		"all read-only": {branches: []protocol.Branch{read("a"), read("b")}, want: cost{messages: 4, forced: 1, database: 0}},
		"last agent":    {branches: []protocol.Branch{write("a"), write("b")}, last: "b", want: cost{messages: 6, forced: 2, database: 3}},
		"one branch":    {branches: []protocol.Branch{write("a")}, want: cost{messages: 2, forced: 2, database: 1}},
		"one, two-phase": {
			branches: []protocol.Branch{write("a")}, last: protocol.NoLastAgent, want: cost{messages: 4, forced: 1, database: 2},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			env := NewUntraced(t, coordinator.Config{LinkTimeout: time.Minute})
			syncs := &atomic.Int64{}
			for _, name := range []string{"a", "b"} {
				participant := testenv.Agent(env, name, counting{memory.New(memory.NewStore()), syncs})
				agent.Handle(participant, "add", func(ctx context.Context, tx *memory.Tx, amount int64) (int64, error) {
					if amount == 0 {
						return tx.Get("n"), nil
					}
					return tx.Add(ctx, "n", amount)
				})
			}
			tap := NewTap(t, env)
			(<-Submit(t, env, "t", protocol.Options{LastAgent: test.last}, test.branches...)).Is(t, protocol.Committed)
			got := cost{messages: len(tap.Records("a")) + len(tap.Records("b")), database: syncs.Load()}
			decided := false
			for _, msg := range tap.Messages(subjects.Default.Journal(0)) {
				if !decided {
					got.forced++
				}
				decided = decided || strings.Contains(string(msg.Data), `"decision"`)
			}
			Equal(t, "the cost", got, test.want)
		})
	}
}
