package redis_test

import (
	"context"
	"strconv"
	"strings"
	"testing"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent/redis"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
)

func TestMain(m *testing.M) { dbtest.Main(m) }

type handle = resourcetest.Handle[*redis.Tx]

var (
	committed  = resourcetest.Marker(resource.StateCommitted)
	rolledBack = resourcetest.Marker(resource.StateRolledBack)
)

func connect(t *testing.T, addr string) *goredis.Client {
	client := goredis.NewClient(&goredis.Options{Addr: addr})
	t.Cleanup(func() { _ = client.Close() })
	return client
}

func newClient(t *testing.T, options ...string) *goredis.Client {
	return connect(t, dbtest.Redis(t, options...).Addr())
}

func storeOn(client *goredis.Client, config redis.Config) resourcetest.Store[*redis.Tx] {
	return resourcetest.Store[*redis.Tx]{
		New: func(*testing.T) resource.Resource[*redis.Tx] { return redis.New(client, config) },
		Write: func(ctx context.Context, tx *redis.Tx, counter string, amount int64) error {
			_, err := tx.IncrBy(ctx, counter, amount)
			return err
		},
		Read: func(ctx context.Context, tx *redis.Tx, counter string) (int64, error) {
			value, found, err := tx.Get(ctx, counter)
			if !found {
				return 0, err
			}
			return strconv.ParseInt(value, 10, 64)
		},
	}
}

func open(t *testing.T, client *goredis.Client) *handle {
	t.Helper()
	return resourcetest.Open(t, storeOn(client, redis.Config{}), resourcetest.Owner())
}

func must(t *testing.T, errs ...error) {
	t.Helper()
	for _, err := range errs {
		resourcetest.Want(t, "a call", err, nil)
	}
}

func do(t *testing.T, client *goredis.Client, args ...any) {
	t.Helper()
	must(t, client.Do(t.Context(), args...).Err())
}

func wantText(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Fatalf("got the error %v, want one with %q", err, text)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

// eventually waits until the condition holds.
func eventually(t *testing.T, what string, condition func() bool) {
	t.Helper()
	resourcetest.Want(t, "waiting until "+what, resourcetest.Patiently(func() error {
		if condition() {
			return nil
		}
		return resource.ErrBusy
	}), nil)
}

func TestConformance(t *testing.T) {
	t.Parallel()
	resourcetest.Run(t, func(t *testing.T) resourcetest.Store[*redis.Tx] { return storeOn(newClient(t), redis.Config{}) })
}
