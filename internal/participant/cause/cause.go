// Package cause describes why an operation failed, in words that are safe to log.
//
// An error's text can quote arguments in any form, so no filter could make it safe: a database quotes
// values, and even the name of a missing table may be one. A cause is therefore made only of codes,
// the names of types, and text that is written in Syncpoint.
package cause

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"regexp"
	"syscall"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

// Plain is an error whose creator guarantees that it quotes no argument.
type Plain string

func (p Plain) Error() string { return string(p) }

// fixed has errors whose text never varies.
var fixed = []error{
	resource.ErrConflict, resource.ErrBusy, resource.ErrAborted, resource.ErrNotPrepared, resource.ErrNoMarker, resource.ErrNotOnePhase,
	context.DeadlineExceeded, context.Canceled, io.ErrUnexpectedEOF, io.EOF, net.ErrClosed, driver.ErrBadConn, sql.ErrNoRows,
}

// Of describes an error without its text.
func Of(err error) string {
	if plain, ok := errors.AsType[Plain](err); ok {
		return string(plain)
	}
	if code := find(err, databaseCode); code != "" {
		return code
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	if _, ok := errors.AsType[*net.DNSError](err); ok {
		return "a host's name cannot be looked up"
	}
	for _, known := range fixed {
		if errors.Is(err, known) {
			return known.Error()
		}
	}
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return fmt.Sprintf("an error of type %T, whose text `coord show` has", err)
}

// find returns the first description of an error or of one that it wraps.
func find(err error, describe func(error) string) string {
	found := describe(err)
	switch wrapper := err.(type) { //nolint:errorlint // This is the walk that errors.As does.
	case interface{ Unwrap() error }:
		found = cmp.Or(found, find(wrapper.Unwrap(), describe))
	case interface{ Unwrap() []error }:
		for _, inner := range wrapper.Unwrap() {
			found = cmp.Or(found, find(inner, describe))
		}
	}
	return found
}

// databaseCode knows the drivers' errors by their shapes, so that an agent links only the driver that it uses.
func databaseCode(err error) string {
	switch server := err.(type) { //nolint:errorlint // find unwraps.
	case interface{ SQLState() string }:
		return sqlState(server.SQLState())
	case interface{ Code() int }:
		return fmt.Sprintf("%T with code %d", err, server.Code())
	}
	if value := reflect.Indirect(reflect.ValueOf(err)); value.IsValid() && value.Type().String() == "mysql.MySQLError" {
		if state := value.FieldByName("SQLState"); state.IsValid() {
			return fmt.Sprintf("MySQL error %v, %s", value.FieldByName("Number"), sqlState(fmt.Sprintf("%s", state)))
		}
	}
	return ""
}

var wellFormedState = regexp.MustCompile(`^[0-9A-Z]{5}$`)

func sqlState(state string) string {
	if !wellFormedState.MatchString(state) {
		return "no SQLSTATE"
	}
	return fmt.Sprintf("SQLSTATE %s: %s", state, cmp.Or(meanings[state], meanings[state[:2]], "the database reports an error"))
}

// meanings has SQLSTATEs, and their classes of two characters.
var meanings = map[string]string{
	"08":    "the connection to the database failed",
	"22":    "a value does not fit its type",
	"23":    "a constraint is violated",
	"25006": "the database is read-only",
	"28":    "the database refuses the login",
	"40":    "the database rolled the transaction back",
	"42":    "a statement is wrong or not permitted",
	"42501": "a privilege is missing",
	"42703": "a column does not exist",
	"42883": "a function does not exist",
	"42P01": "a table does not exist",
	"42S02": "a table does not exist",
	"42S22": "a column does not exist",
	"45":    "a procedure raised an error",
	"53":    "the database is out of disk, memory or connections",
	"55P03": "a lock was not free in time",
	"57":    "the statement was cancelled, or the server is stopping",
	"P0":    "a procedure raised an error",
}
