package postgres_test

import (
	"context"
	"encoding/json"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// halfForcing counts reads, and stores forced decisions but never gets to bar their branches.
type halfForcing struct {
	*postgres.Resource
	reads int
}

func (h *halfForcing) Read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	h.reads++
	return h.Resource.Read(ctx, key)
}

func (h *halfForcing) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	if marker.State != resource.StateForced {
		return resource.Marker{}, resource.ErrBusy
	}
	return h.Resource.Mark(ctx, key, marker)
}

func TestAForcedRollbackStopsALatePrepareOfThatBranchAlone(t *testing.T) {
	for level, reads := range map[string]int{"read%20committed": 0, "serializable": 1} {
		t.Run(level, func(t *testing.T) {
			ctx, dsn := t.Context(), withCounters(t, dbtest.Database(t, dbtest.Postgres))
			res := &halfForcing{Resource: postgres.New(connect(t, dsn+"&default_transaction_isolation="+level))}
			traits, err := res.Open(ctx, rt.Owner())
			rt.Want(t, "Open", err, nil)
			t.Cleanup(func() { _ = res.Close() })
			worker := work.New(ctx, res, rt.Owner(), traits, func(string) (work.Operation[pgx.Tx], bool) {
				return work.Operation[pgx.Tx]{Run: func(ctx context.Context, tx pgx.Tx, _ json.RawMessage) (json.RawMessage, error) {
					_, err := tx.Exec(ctx, addToCounter, "a", 1)
					return nil, err
				}}, true
			})
			key := rt.Key(1)
			wantVote := func(branch string, want protocol.Vote) {
				t.Helper()
				key.Branch = branch
				prepare := &protocol.Record{Kind: protocol.KindPrepare, BranchKey: key, Calls: []protocol.Invocation{{}}}
				if reply := worker.Do(ctx, prepare).Reply; reply.Vote != want {
					t.Fatalf("branch %s got %+v, want a %s", branch, reply, want)
				}
			}

			wantVote("1.2", protocol.VoteYes)
			if res.reads != reads {
				t.Errorf("the prepare took %d reads, want %d", res.reads, reads)
			}
			_, err = worker.Force(ctx, key, &protocol.Forced{Outcome: protocol.RolledBack, By: "ops"})
			rt.Want(t, "Force", err, resource.ErrBusy)
			wantVote("1.2", protocol.VoteNo)
			// The forced decision sorts between this branch and its own.
			wantVote("1", protocol.VoteYes)
			rt.Want(t, "Finish", res.Finish(ctx, key, false), nil)
		})
	}
}
