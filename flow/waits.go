package flow

import (
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Sleep waits for the duration d, across restarts. A saga that is cancelled meanwhile is compensated.
func Sleep(f *Run, name string, d time.Duration) {
	_, _ = add[struct{}](f, name, protocol.Step{Sleep: protocol.Duration(max(1, d))}, nil).Wait()
}

// Signal is the name of a signal whose value is a T. A signal arrives only once, so a loop needs a new name for
// each round.
//
//	const Approval flow.Signal[Decision] = "approval"
type Signal[T any] string

// Wait returns the signal's value, at once if the signal has already arrived. After the timeout it returns
// [ErrTimeout]. A zero timeout means no limit. The signal's name is also the name of its step.
func (s Signal[T]) Wait(f *Run, timeout time.Duration) (T, error) {
	if timeout < 0 {
		// The time that was left has run out.
		timeout = 1
	}
	return add[T](f, string(s), protocol.Step{Signal: string(s), Timeout: protocol.Duration(timeout)}, nil).Wait()
}

// Send sends the signal to the saga with the given id, as coordinator.Client.Signal does.
func (s Signal[T]) Send(ctx context.Context, client Client, id string, value T) error {
	text, err := json.Marshal(value)
	if err != nil {
		return protocol.Errorf(protocol.CodeInvalid, id, "the value of the signal %q cannot be written as JSON: %v", string(s), err)
	}
	_, err = client.Signal(ctx, id, string(s), text)
	return err
}

// Record returns the result of makeValue, such as a random number or a setting. The value is journalled under the
// name together with the next step, and is the same in every replay from then on. Until then, makeValue may run
// more than once.
func Record[T any](f *Run, name string, makeValue func() T) (value T) {
	text := f.inner().Record(name, "value", func() json.RawMessage {
		text, err := json.Marshal(makeValue())
		if err != nil {
			f.inner().Fail(fmt.Errorf("the value of step %.80q cannot be written as JSON: %w", name, err))
		}
		return text
	})
	if err := payload.DecoderFor[T]()(text, &value); err != nil {
		f.inner().Stop(fmt.Errorf("the value of step %q cannot be read: %w", name, err))
	}
	return value
}

// Now records and returns the current time, by the same clock that [Sleep] uses.
func Now(f *Run, name string) time.Time { return Record(f, name, func() time.Time { return f.Now }) }

// NewID returns a UUID that is derived from the saga's attempt and the name. It is not secret, and does not add a
// step.
func NewID(f *Run, name string) string {
	return uuid.NewSHA1(uuid.NameSpaceOID, []byte(f.Attempt+name)).String()
}

// Since marks a change to the function's code. It returns false in sagas that had passed this point before the
// change, which must continue as they began, and true in all other sagas. Keep the call in the code until every
// saga that has made it has finished.
//
//	if flow.Since(f, "no more faxes") {
//		// The new steps.
//	} else {
//		// The old ones.
//	}
func Since(f *Run, name string) bool { return Record(f, name, f.inner().IsNew) }
