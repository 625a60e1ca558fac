package proctest

import (
	"context"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
)

// Until polls a condition until it gives nil. If the context ends first, the error has
// what the condition last said.
func Until(ctx context.Context, condition func() error) error {
	var last error
	for tries := 0; ; tries++ {
		err := condition()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		if !backoff.Wait(ctx, backoff.Delay(time.Millisecond, 25*time.Millisecond, tries)) {
			return fmt.Errorf("gave up waiting (%w): %w", ctx.Err(), last)
		}
	}
}
