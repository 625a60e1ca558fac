package postgres

import (
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// SQLSTATE codes.
const (
	codeBadCast         = "22P02"
	codeDuplicate       = "23505"
	codeInFailedTx      = "25P02"
	codeSerialization   = "40001"
	codeUnknownOutcome  = "40003"
	codeDeadlock        = "40P01"
	codeUndefinedObject = "42704"
	codeWrongState      = "55000"
	codeLockTimeout     = "55P03"
)

// serverError is the server's error, as pgx and lib/pq give it.
type serverError interface {
	error
	SQLState() string
}

func code(err error) string {
	if server, ok := errors.AsType[serverError](err); ok {
		return server.SQLState()
	}
	return ""
}

func isConflict(err error) bool {
	c := code(err)
	return c == codeLockTimeout || c == codeDeadlock || c == codeSerialization
}

// isConstraint reports whether an error is of the class "integrity constraint violation".
func isConstraint(err error) bool { return strings.HasPrefix(code(err), "23") }

// busyOnConflict is for statements that can only have waited for another marker.
func busyOnConflict(err error) error {
	if isConflict(err) {
		return sqlstore.Because(resource.ErrBusy, err)
	}
	return err
}

// rejectsTransaction reports whether an error at COMMIT or PREPARE is the server's
// verdict on the work, such as a deferred constraint. Trouble with the connection
// or the server says nothing about the work, and may leave its outcome unknown.
func rejectsTransaction(err error) bool {
	// For an error that ends the connection, lib/pq gives none of the server's.
	if server, ok := errors.AsType[*pgconn.PgError](err); ok && server.SeverityUnlocalized != "ERROR" {
		return false
	}
	c := code(err)
	if len(c) != 5 || c == codeUnknownOutcome {
		return false
	}
	switch c[:2] {
	case "08", "53", "57", "58", "XX": // Connection, resources, operator, system, internal.
		return false
	}
	return true
}
