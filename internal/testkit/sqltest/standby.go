package sqltest

import (
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func withStandby(t *testing.T) *dbtest.Server {
	server := dbtest.Private(t, dbtest.Postgres, dbtest.KeepWAL)
	_, err := server.AddStandby(t.Context())
	rt.Want(t, "AddStandby", err, nil)
	return server
}

func (d Driver) standbyAway(t *testing.T) {
	server, ctx := withStandby(t), t.Context()
	db := d.withCounters(t, server.Database(t)+"&synchronous_commit=local", 4)
	h := rt.Open(t, Store(db), rt.Owner())
	h.MustPrepare(rt.Claim(1), done, "a")
	committing, preparing := h.Start(rt.Claim(2), "b"), h.Start(rt.Claim(3), "c")

	server.Standby().Kill()
	for _, call := range []func() error{
		func() error { return h.Finish(ctx, rt.Key(1), true) },
		func() error { return committing.Commit(ctx, done) },
		func() error { return preparing.Prepare(ctx, done) },
		func() error { _, err := h.Read(ctx, rt.Key(2)); return err },
	} {
		answer := make(chan error, 1)
		go func() { answer <- call() }()
		eventually(t, "the call returns", func() bool {
			execute(t, db, "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
			return len(answer) > 0
		})
		if err := <-answer; err == nil || !strings.Contains(err.Error(), "a failover could still lose") {
			t.Fatalf("with the standby away, a call gave %v", err)
		}
	}

	rt.Want(t, "Restart", server.Standby().Restart(ctx), nil)
	h.WantMarker(rt.Key(1), done)
	h.WantMarker(rt.Key(2), done)
	h.WantFinish(rt.Key(3), true, nil)
}

func (d Driver) blindRole(t *testing.T) {
	dsn := withStandby(t).Database(t)
	admin := d.withCounters(t, dsn, 1)
	execute(t, admin, "CREATE ROLE clerk LOGIN; GRANT ALL ON SCHEMA public TO clerk; GRANT ALL ON counters TO clerk")
	db := d.connect(t, strings.Replace(dsn, "postgres@", "clerk@", 1), 1)
	_, err := postgres.NewSQL(db).Open(t.Context(), rt.Owner())
	rt.Want(t, "Open", err, resource.ErrIncompatible)

	execute(t, admin, "GRANT pg_read_all_stats TO clerk")
	h := rt.Open(t, Store(db), rt.Owner())
	h.MustCommit(rt.Claim(1), done, "a")

	// One standby does not do where two are asked for.
	execute(t, admin, "ALTER SYSTEM SET synchronous_standby_names = 'ANY 2 (follower, absent)'")
	execute(t, admin, "SELECT pg_reload_conf()")
	eventually(t, "the standby is one of a quorum", func() bool {
		return text(t, admin, "SELECT max(sync_state) FROM pg_stat_replication") == "quorum"
	})
	s, answer := h.Start(rt.Claim(2), "a"), make(chan error, 1)
	go func() { answer <- s.Commit(t.Context(), done) }()
	eventually(t, "the commit returns", func() bool {
		execute(t, admin, "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'")
		return len(answer) > 0
	})
	if <-answer == nil {
		t.Fatal("a commit that one of two standbys has was reported")
	}
}
