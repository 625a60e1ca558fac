package protocol

import "fmt"

// Error is the type of every error that a coordinator or client reports.
// Compare with errors.Is against the Err variables.
type Error struct {
	Code Code `json:"code"`
	// ID names the transaction. It is empty if the error is not about a transaction.
	ID      string  `json:"id,omitempty"`
	Message string  `json:"message"`
	Reason  *Reason `json:"reason,omitempty"`
	// Cause is the local error behind this one, such as context.Canceled.
	Cause error `json:"-"`
}

// Code classifies an [Error].
type Code string

// The values of [Code], each described at its Err variable.
const (
	CodeInvalid     Code = "invalid"
	CodeIDReused    Code = "id_reused"
	CodeNotFound    Code = "not_found"
	CodeBusy        Code = "busy"
	CodeUnavailable Code = "unavailable"
	CodeWrongState  Code = "wrong_state"
	CodeJobRunning  Code = "job_running"
	CodeJobEnded    Code = "job_ended"
	CodeRolledBack  Code = "rolled_back"
	CodeCompensated Code = "compensated"
	CodeDamaged     Code = "damaged"
	CodeUnknown     Code = "unknown"
)

// Errors after which the call has changed nothing.
var (
	// ErrInvalid reports bad input, an unknown agent or an unknown operation.
	ErrInvalid error = &Error{Code: CodeInvalid, Message: "invalid input"}
	// ErrIDReused means that the id was submitted before with different content.
	ErrIDReused error = &Error{Code: CodeIDReused, Message: "the id was used with other content"}
	// ErrNotFound means that the id never ran, or that its retention time is over.
	ErrNotFound error = &Error{Code: CodeNotFound, Message: "not found"}
	// ErrBusy means that admission control refused the work. Try again later.
	ErrBusy error = &Error{Code: CodeBusy, Message: "busy"}
	// ErrUnavailable means that no coordinator could be reached.
	ErrUnavailable error = &Error{Code: CodeUnavailable, Message: "no coordinator answered"}
	// ErrWrongState means that the current state does not allow the call.
	ErrWrongState error = &Error{Code: CodeWrongState, Message: "wrong state"}
	// ErrJobRunning means that another instance of the job is alive.
	ErrJobRunning error = &Error{Code: CodeJobRunning, Message: "the job is running"}
	// ErrJobEnded means that this run of the job has ended and may commit no more.
	ErrJobEnded error = &Error{Code: CodeJobEnded, Message: "the job has ended"}
)

// Errors that report an outcome.
var (
	// ErrRolledBack means that none of the work was done.
	ErrRolledBack error = &Error{Code: CodeRolledBack, Message: "rolled back"}
	// ErrCompensated means that a saga's steps were undone.
	ErrCompensated error = &Error{Code: CodeCompensated, Message: "compensated"}
	// ErrDamaged means that some branches committed and others rolled back.
	ErrDamaged error = &Error{Code: CodeDamaged, Message: "damaged"}
	// ErrUnknown means that the work may or may not be done. Look the id up, or
	// submit it again.
	ErrUnknown error = &Error{Code: CodeUnknown, Message: "outcome unknown"}
)

// Errorf returns an [Error] with a formatted message about the transaction id, which may be empty.
func Errorf(code Code, id, format string, args ...any) *Error {
	return &Error{Code: code, ID: clip(id), Message: fmt.Sprintf(format, args...)}
}

// Error implements the error interface.
func (e *Error) Error() string {
	text := e.Message
	if e.ID != "" {
		text = fmt.Sprintf("transaction %q: %s", e.ID, text)
	}
	if e.Reason != nil {
		text += ": " + e.Reason.String()
	}
	if e.Cause != nil {
		text += ": " + e.Cause.Error()
	}
	return text
}

// Is reports whether target is an Error with the same code.
func (e *Error) Is(target error) bool {
	other, ok := target.(*Error)
	return ok && other.Code == e.Code
}

// Unwrap returns the cause.
func (e *Error) Unwrap() error { return e.Cause }
