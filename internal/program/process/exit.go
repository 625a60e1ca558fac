// Package process has what the commands share: exit statuses, signals, logging, the
// connection to NATS and the health endpoints.
package process

import (
	"errors"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// The exit statuses. Where several apply, the highest wins.
const (
	ExitOK = 0
	// ExitRolledBack says that something rolled back or was compensated.
	ExitRolledBack = 1
	// ExitUsage is bad usage or input.
	ExitUsage = 2
	// ExitUnknown is an unknown outcome, or a service that cannot be reached.
	ExitUnknown = 3
	ExitDamage  = 4
)

// WithStatus gives err the exit status that [ExitStatus] reports for it. It keeps nil.
func WithStatus(status int, err error) error {
	if err == nil {
		return nil
	}
	return statusError{err, status}
}

type statusError struct {
	error
	status int
}

func (e statusError) Unwrap() error { return e.error }

// ExitStatus returns the exit status for an error: the status from [WithStatus], or else the status for
// its protocol code. Any other error counts as bad usage or input.
func ExitStatus(err error) int {
	if marked, ok := errors.AsType[statusError](err); ok {
		return marked.status
	}
	switch {
	case err == nil:
		return ExitOK
	case errors.Is(err, protocol.ErrDamaged):
		return ExitDamage
	case errors.Is(err, protocol.ErrUnknown), errors.Is(err, protocol.ErrUnavailable), errors.Is(err, protocol.ErrBusy):
		return ExitUnknown
	case errors.Is(err, protocol.ErrRolledBack), errors.Is(err, protocol.ErrCompensated):
		return ExitRolledBack
	}
	return ExitUsage
}
