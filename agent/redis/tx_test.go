package redis_test

import (
	"context"
	"errors"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent/redis"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
)

func errOf[T any](_ T, err error) error { return err }

func TestWritesShowInsideAtOnceAndOutsideAtTheCommit(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), newClient(t)
	do(t, client, "MSET", "gone", "x", "count", "1")
	do(t, client, "EXPIRE", "count", 3600)
	do(t, client, "HSET", "hash", "gone", "x")
	do(t, client, "SADD", "set", "gone")
	session := open(t, client).Start(resourcetest.Claim(1), "count")
	tx := session.Tx()
	must(t,
		tx.Set(ctx, "text", "first", time.Hour), tx.Set(ctx, "text", "=\x00\xff", goredis.KeepTTL),
		tx.Set(ctx, "empty", "", 0), tx.Del(ctx, "gone"),
		tx.HSet(ctx, "hash", "n", "40"), errOf(tx.HIncrBy(ctx, "hash", "n", 2)), tx.HDel(ctx, "hash", "gone"),
		tx.SAdd(ctx, "set", "new"), tx.SRem(ctx, "set", "gone"), tx.RPush(ctx, "list", "a"), tx.RPush(ctx, "list", "b"),
	)
	n, _, nErr := tx.HGet(ctx, "hash", "n")
	_, found, getErr := tx.Get(ctx, "gone")
	isMember, memberErr := tx.SIsMember(ctx, "set", "new")
	must(t, nErr, getErr, memberErr)
	if n != "42" || found || !isMember {
		t.Fatalf("the transaction reads %q, %v and %v", n, found, isMember)
	}
	wantEqual(t, "the new keys before the commit", client.Exists(ctx, "text", "empty", "list").Val(), 0)
	do(t, client, "RPUSH", "list", "outside")

	must(t, session.Commit(ctx, committed))
	wantEqual(t, "the string", client.Get(ctx, "text").Val(), "=\x00\xff")
	wantEqual(t, "the count", client.Get(ctx, "count").Val(), "2")
	wantEqual(t, "both expire", client.TTL(ctx, "text").Val() > 0 && client.TTL(ctx, "count").Val() > 0, true)
	wantEqual(t, "the empty string's expiry", client.TTL(ctx, "empty").Val(), -1)
	wantEqual(t, "the deleted string", client.Exists(ctx, "gone").Val(), 0)
	wantEqual(t, "the hash", strings.Join(client.HVals(ctx, "hash").Val(), " "), "42")
	wantEqual(t, "the set", strings.Join(client.SMembers(ctx, "set").Val(), " "), "new")
	wantEqual(t, "the list", strings.Join(client.LRange(ctx, "list", 0, -1).Val(), " "), "outside a b")
	wantText(t, tx.Del(ctx, "text"), "has ended")
}

func TestAFailedCallCommitsNothingEvenIfItIsIgnored(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), newClient(t)
	do(t, client, "MSET", "padded", "007", "largest", math.MaxInt64, "smallest", math.MinInt64)
	h := open(t, client)
	for cause, call := range map[string]func(*redis.Tx) error{
		"another type":            func(tx *redis.Tx) error { return tx.HSet(ctx, "padded", "field", "x") },
		"used the key as a":       func(tx *redis.Tx) error { return tx.RPush(ctx, "a", "x") },
		"not an integer":          func(tx *redis.Tx) error { return errOf(tx.IncrBy(ctx, "padded", 1)) },
		`largest": the sum would`: func(tx *redis.Tx) error { return errOf(tx.IncrBy(ctx, "largest", 1)) },
		"overflow":                func(tx *redis.Tx) error { return errOf(tx.IncrBy(ctx, "smallest", -1)) },
		"negative":                func(tx *redis.Tx) error { return tx.Set(ctx, "b", "x", -time.Second) },
		"the agent's own":         func(tx *redis.Tx) error { return tx.HDel(ctx, "syncpoint:test.stock:markers", "x") },
	} {
		session := h.Start(resourcetest.Claim(1), "a")
		wantText(t, call(session.Tx()), cause)
		resourcetest.Want(t, cause, session.Commit(ctx, committed), resource.ErrAborted)
		h.WantNoMarker(resourcetest.Key(1))
		h.WantCounter("a", 0)
	}
}

func TestAChangeFromOutsideIsAConflict(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), newClient(t)
	h := open(t, client)
	for _, change := range [][]any{{"SET", "read", ""}, {"SADD", "read", "x"}, {"HSET", "hash", "n", "text"}, {"SET", "list", "x"}} {
		session := h.Start(resourcetest.Claim(1), "a")
		_, _, err := session.Tx().Get(ctx, "read")
		must(t, err, errOf(session.Tx().HIncrBy(ctx, "hash", "n", 1)), session.Tx().RPush(ctx, "list", "x"))
		do(t, client, change...)
		resourcetest.Want(t, "Commit", session.Commit(ctx, committed), resource.ErrConflict)
		h.WantNoMarker(resourcetest.Key(1))
		h.WantCounter("a", 0)
		do(t, client, "DEL", change[1])
	}

	reader := h.Start(resourcetest.Claim(2))
	must(t, errOf(reader.Tx().SIsMember(ctx, "set", "x")))
	do(t, client, "SADD", "set", "x")
	resourcetest.Want(t, "the check before a read-only vote", errOf(reader.Changed(ctx)), resource.ErrConflict)
}

func TestAWriteThatTheUserMayNotRunCommitsNothing(t *testing.T) {
	t.Parallel()
	client := newClient(t)
	h := open(t, client)
	do(t, client, "ACL", "SETUSER", "default", "-rpush")
	session := h.Start(resourcetest.Claim(1), "a")
	must(t, session.Tx().RPush(t.Context(), "list", "x"))
	wantText(t, session.Commit(t.Context(), committed), "may not run RPUSH")
	h.WantNoMarker(resourcetest.Key(1))
	h.WantCounter("a", 0)
}

func TestAFullServerRefusesNewWorkWholeAndStillFinishes(t *testing.T) {
	t.Parallel()
	client := newClient(t)
	h := open(t, client)
	h.MustCommit(resourcetest.Claim(1), committed, "a")
	session := h.Start(resourcetest.Claim(2), "a", "b")
	do(t, client, "CONFIG", "SET", "maxmemory", "1")
	wantText(t, session.Commit(t.Context(), committed), "OOM")
	h.WantCounter("a", 1)
	h.MustMark(resourcetest.Key(2), rolledBack)

	undo := resourcetest.Claim(1)
	undo.From = resource.StateCommitted
	h.MustCommit(undo, rolledBack, "undone")
	h.WantCounter("undone", 1)
	h.MustSweep(resourcetest.Watermark(3))
	h.WantNoMarker(resourcetest.Key(1))
}

// spoiler turns RPUSH into a command that passes every check and then fails.
type spoiler struct{}

func (spoiler) DialHook(next goredis.DialHook) goredis.DialHook          { return next }
func (spoiler) ProcessHook(next goredis.ProcessHook) goredis.ProcessHook { return next }
func (spoiler) ProcessPipelineHook(next goredis.ProcessPipelineHook) goredis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []goredis.Cmder) error {
		if i := slices.Index(cmds[0].Args(), "RPUSH"); i >= 0 {
			cmds[0].Args()[i] = "INCRBY"
		}
		return next(ctx, cmds)
	}
}

func TestAWriteThatFailsHalfwayIsNeitherRepeatedNorAnswered(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), newClient(t)
	client.AddHook(spoiler{})
	h := open(t, client)
	session := h.Start(resourcetest.Claim(1), "a")
	must(t, session.Tx().RPush(ctx, "list", "x"))
	wantText(t, session.Commit(ctx, committed), "not an integer")

	h.WantRefusal(resourcetest.Claim(1), resource.ErrMarked)
	wantText(t, errOf(h.Read(ctx, resourcetest.Key(1))), "only some of its writes")
	wantText(t, errOf(h.Mark(ctx, resourcetest.Key(1), rolledBack)), "only some of its writes")
	h.WantCounter("a", 1)
}

func TestADeadlockEndsOneSessionWithoutWaitingOutTheLock(t *testing.T) {
	t.Parallel()
	h := open(t, newClient(t))
	ended := make(chan error)
	var crossings []func()
	for n, keys := range [][2]string{{"a", "b"}, {"b", "a"}} {
		claim := resourcetest.Claim(n)
		claim.LockWait = time.Minute
		session := h.Start(claim, keys[0])
		crossings = append(crossings, func() {
			_, err := session.Tx().IncrBy(t.Context(), keys[1], 1)
			ended <- errors.Join(err, session.Commit(t.Context(), committed))
		})
	}
	for _, cross := range crossings {
		go cross()
	}
	wantText(t, errors.Join(<-ended, <-ended), "wait for each other")
	h.WantCounter("a", 1)
	h.WantCounter("b", 1)
}

func TestLocksLastAsLongAsTheirReplica(t *testing.T) {
	t.Parallel()
	client := newClient(t)
	living, dying := open(t, client), open(t, client)
	slow := living.Start(resourcetest.Claim(1), "a")
	lost := dying.Start(resourcetest.Claim(2), "b")
	must(t, dying.Close())

	repeat := resourcetest.Claim(2)
	repeat.LockWait = time.Minute
	taken := living.Start(repeat, "b")
	resourcetest.Want(t, "the commit of a session whose lease ran out", lost.Commit(t.Context(), committed), resource.ErrConflict)
	must(t, taken.Commit(t.Context(), committed), slow.Commit(t.Context(), committed))
	living.WantCounter("a", 1)
	living.WantCounter("b", 1)
}
