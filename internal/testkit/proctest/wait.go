package proctest

import (
	"context"
	"fmt"
	"time"
)

// Until polls a condition until it gives nil. If the context ends first, the error has
// what the condition last said.
func Until(ctx context.Context, condition func() error) error {
	var last error
	for wait := time.Millisecond; ; wait = min(2*wait, 25*time.Millisecond) {
		err := condition()
		if err == nil {
			return nil
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting (%w): %w", ctx.Err(), last)
		}
	}
}
