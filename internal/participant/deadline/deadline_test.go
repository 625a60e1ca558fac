package deadline_test

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/deadline"
)

func wantEnd(ctx context.Context, t *testing.T, want error) {
	t.Helper()
	<-ctx.Done()
	if !errors.Is(ctx.Err(), want) || !errors.Is(context.Cause(ctx), want) {
		t.Errorf("the context ended with %v and the cause %v, want %v", ctx.Err(), context.Cause(ctx), want)
	}
}

func TestItEndsAtItsDeadlineWhetherWatchedOrNot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		at := time.Now().Add(time.Minute)
		watched, unwatched := deadline.At(at), deadline.At(at)
		defer watched.Cancel()
		defer unwatched.Cancel()
		if told, ok := watched.Deadline(); !ok || !told.Equal(at) || watched.Err() != nil {
			t.Fatalf("a new context has the deadline %v and the error %v", told, watched.Err())
		}
		wantEnd(watched, t, context.DeadlineExceeded)
		if !time.Now().Equal(at) {
			t.Errorf("it ended at %v, want %v", time.Now(), at)
		}
		if unwatched.Err() == nil {
			t.Error("a context that nobody watched has no error after its deadline")
		}
		wantEnd(unwatched, t, context.DeadlineExceeded)
	})
}

func TestCancelReachesChildrenFromBeforeAndAfter(t *testing.T) {
	for _, childFirst := range []bool{true, false} {
		ctx := deadline.At(time.Now().Add(time.Hour))
		if !childFirst {
			ctx.Cancel()
		}
		child, cancel := context.WithCancel(ctx)
		ctx.Cancel()
		if child.Err() == nil {
			t.Error("the child outlived the call of Cancel")
		}
		wantEnd(child, t, context.Canceled)
		wantEnd(ctx, t, context.Canceled)
		cancel()
	}
}
