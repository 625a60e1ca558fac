package redis_test

import (
	"errors"
	"net"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent/redis"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func tryOpen(t *testing.T, client *goredis.Client, config redis.Config) error {
	return errOf(redis.New(client, config).Open(t.Context(), resourcetest.Owner()))
}

func wantRefused(t *testing.T, err error, cause string) {
	t.Helper()
	resourcetest.Want(t, cause, err, resource.ErrIncompatible)
	wantText(t, err, cause)
}

func TestAServerThatCouldLoseACommitIsRefusedUnlessThatIsAccepted(t *testing.T) {
	t.Parallel()
	for cause, options := range map[string][]string{
		`appendonly is "no"`:                 {"--appendonly", "no"},
		`appendfsync is "everysec"`:          {"--appendfsync", "everysec"},
		`no-appendfsync-on-rewrite is "yes"`: {"--no-appendfsync-on-rewrite", "yes"},
		`maxmemory-policy is "allkeys-lru"`:  {"--maxmemory-policy", "allkeys-lru"},
		"cannot be read (ERR unknown":        {"--rename-command", "CONFIG", ""},
		"cannot be read (NOPERM":             {"--user", "default", "on", "nopass", "~*", "+@all", "-config", "-info"},
	} {
		t.Run(cause, func(t *testing.T) {
			client := newClient(t, options...)
			wantRefused(t, tryOpen(t, client, redis.Config{}), cause)
			wantEqual(t, "the keys on a refused server", client.DBSize(t.Context()).Val(), 0)

			h := resourcetest.Open(t, storeOn(client, redis.Config{AcceptLoss: true}), resourcetest.Owner())
			h.MustCommit(resourcetest.Claim(1), committed, "a")
			h.WantCounter("a", 1)
		})
	}
	must(t, tryOpen(t, newClient(t, "--maxmemory-policy", "volatile-lru"), redis.Config{}))
}

func TestSetUpsThatCannotWorkAreRefused(t *testing.T) {
	t.Parallel()
	wantRefused(t, tryOpen(t, newClient(t, "--cluster-enabled", "yes"), redis.Config{AcceptLoss: true}), "cluster mode")

	client := newClient(t)
	wantRefused(t, tryOpen(t, client, redis.Config{Sessions: -1}), "Sessions is negative")
	sentinel := goredis.NewFailoverClient(&goredis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{client.Options().Addr}})
	defer func() { _ = sentinel.Close() }()
	wantRefused(t, tryOpen(t, sentinel, redis.Config{}), "Sentinel")

	do(t, client, "HSET", "syncpoint:test.stock:store", "format", "2", "identity", "x", "sequence", "0")
	wantRefused(t, tryOpen(t, client, redis.Config{}), "format 2")
}

func TestNothingIsAnsweredWhileSettingsThatChangedLaterAreUnsafe(t *testing.T) {
	t.Parallel()
	ctx, server := t.Context(), dbtest.Redis(t)
	client := connect(t, server.Addr())
	h := open(t, client)
	h.MustCommit(resourcetest.Claim(9), committed) // The server now knows the scripts.
	session := h.Start(resourcetest.Claim(1), "a")
	do(t, client, "CONFIG", "SET", "appendfsync", "no")
	wantRefused(t, session.Commit(ctx, committed), "appendfsync")
	wantRefused(t, errOf(h.Read(ctx, resourcetest.Key(1))), "appendfsync")
	wantRefused(t, errOf(h.Mark(ctx, resourcetest.Key(1), rolledBack)), "appendfsync")
	h.WantRefusal(resourcetest.Claim(2), resource.ErrIncompatible)

	do(t, client, "CONFIG", "SET", "appendfsync", "always")
	h.WantMarker(resourcetest.Key(1), committed)
	h.WantCounter("a", 1)

	server.Restart(t, "--appendfsync", "everysec")
	wantRefused(t, errOf(h.Begin(ctx, resourcetest.Claim(2))), "everysec")
}

func TestOnlyTheFirstRewriteOfTheLogIsWaitedOut(t *testing.T) {
	t.Parallel()
	client := newClient(t, "--appendonly", "no", "--rdb-key-save-delay", "60000000")
	do(t, client, "SET", "slow", "to save")
	do(t, client, "CONFIG", "SET", "appendonly", "yes")
	err := tryOpen(t, client, redis.Config{})
	wantText(t, err, "being written anew")
	wantEqual(t, "the error stops the agent", errors.Is(err, resource.ErrIncompatible), false)

	client = newClient(t, "--rdb-key-save-delay", "60000000")
	h := open(t, client)
	do(t, client, "BGREWRITEAOF")
	h.MustCommit(resourcetest.Claim(1), committed, "a")
}

func TestAReplicaIsRefusedAlsoAfterItsPromotionAndARestart(t *testing.T) {
	t.Parallel()
	ctx, primary := t.Context(), dbtest.Redis(t, "--repl-diskless-sync-delay", "0")
	host, port, err := net.SplitHostPort(primary.Addr())
	must(t, err)
	h := open(t, connect(t, primary.Addr()))
	standby := dbtest.Redis(t)
	replica := connect(t, standby.Addr())
	do(t, replica, "REPLICAOF", host, port)
	h.MustCommit(resourcetest.Claim(1), committed, "a")
	eventually(t, "the replica has the commit on disk", func() bool {
		return replica.Get(ctx, "a").Val() == "1" &&
			replica.InfoMap(ctx, "persistence").Item("Persistence", "aof_rewrite_in_progress") == "0"
	})
	wantRefused(t, tryOpen(t, replica, redis.Config{}), "it is a replica")

	do(t, replica, "REPLICAOF", "NO", "ONE")
	wantRefused(t, tryOpen(t, replica, redis.Config{}), "promoted")
	standby.Restart(t)
	wantRefused(t, tryOpen(t, replica, redis.Config{}), "promoted")
	do(t, replica, "HDEL", "syncpoint:test.stock:store", "promoted")
	open(t, replica).WantMarker(resourcetest.Key(1), committed)

	primary.Restart(t)
	h.WantMarker(resourcetest.Key(1), committed)
}

func TestAServerThatLostCommitsIsNotTakenAtItsWord(t *testing.T) {
	t.Parallel()
	ctx, client := t.Context(), newClient(t, "--enable-debug-command", "yes")
	h := open(t, client)
	do(t, client, "SAVE")
	h.MustCommit(resourcetest.Claim(1), committed, "a")
	for _, loss := range [][]any{{"DEBUG", "RELOAD", "NOSAVE"}, {"FLUSHALL"}} {
		do(t, client, loss...)
		wantRefused(t, errOf(h.Begin(ctx, resourcetest.Claim(1))), "has lost commits")
		wantRefused(t, errOf(h.Mark(ctx, resourcetest.Key(1), rolledBack)), "has lost commits")
	}
}
