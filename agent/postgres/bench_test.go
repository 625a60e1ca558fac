package postgres_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	rt "github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

// BenchmarkBranch shows what claims and markers add to a prepared transaction. The
// server does not sync, so the difference is as large as it gets.
func BenchmarkBranch(b *testing.B) {
	b.Run("bare", func(b *testing.B) {
		ctx := b.Context()
		conn, err := connect(b, withCounters(b, dbtest.Database(b, dbtest.Postgres))).Acquire(ctx)
		if err != nil {
			b.Fatal(err)
		}
		defer conn.Release()
		run := func(sql string, args ...any) {
			if _, err := conn.Exec(ctx, sql, args...); err != nil {
				b.Fatal(err)
			}
		}
		for n := 0; b.Loop(); n++ {
			run("BEGIN")
			run(addToCounter, "a", 1)
			run(fmt.Sprintf("PREPARE TRANSACTION 'bare%d'", n))
			run(fmt.Sprintf("COMMIT PREPARED 'bare%d'", n))
		}
	})
	b.Run("resource", func(b *testing.B) {
		ctx := b.Context()
		r := postgres.New(connect(b, withCounters(b, dbtest.Database(b, dbtest.Postgres))))
		if _, err := r.Open(ctx, rt.Owner()); err != nil {
			b.Fatal(err)
		}
		defer func() { _ = r.Close() }()
		for n := 0; b.Loop(); n++ {
			claim := rt.Claim(n)
			session, err := r.Begin(ctx, claim)
			if err != nil {
				b.Fatal(err)
			}
			_, err = session.Tx().Exec(ctx, addToCounter, "a", 1)
			if err := errors.Join(err, session.Prepare(ctx, done), r.Finish(ctx, claim.Key, true)); err != nil {
				b.Fatal(err)
			}
		}
	})
}
