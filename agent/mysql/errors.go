package mysql

import (
	"errors"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/mysqlerr"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// The server's error numbers.
const (
	codeRecordChanged       = 1020 // MariaDB's serialization failure.
	codeAmbiguousColumn     = 1052
	codeDuplicate           = 1062
	codeNoSavepoints        = 1178
	codeIncompleteRollback  = 1196
	codeTemporaryTableStays = 1751
	codeLockTimeout         = 1205
	codeDeadlock            = 1213
	codeNoDefault           = 1364
	codeUnknownXID          = 1397 // XAER_NOTA
	codeWrongXAState        = 1399 // XAER_RMFAIL
	codeXAFailed            = 1401 // XAER_RMERR
	codeXARolledBack        = 1402 // XA_RBROLLBACK
	codeDuplicateXID        = 1440 // XAER_DUPID
	codeXATimeout           = 1613 // XA_RBTIMEOUT
	codeXADeadlock          = 1614 // XA_RBDEADLOCK
	codeLockNoWait          = 3572
	codeCheckViolated       = 3819 // MySQL's. MariaDB's has the usual SQLSTATE.
)

func isDuplicate(err error) bool { return mysqlerr.Number(err) == codeDuplicate }

// isConstraint checks for the SQLSTATE class "integrity constraint violation". The server also uses that
// class for an ambiguous column, and does not use it for a missing default or for MySQL's failed CHECK.
func isConstraint(err error) bool {
	server, ok := errors.AsType[*gomysql.MySQLError](err)
	return ok && (string(server.SQLState[:2]) == "23" && server.Number != codeAmbiguousColumn ||
		server.Number == codeNoDefault || server.Number == codeCheckViolated)
}

func isConflict(err error) bool {
	switch mysqlerr.Number(err) {
	case codeRecordChanged, codeLockTimeout, codeDeadlock, codeXATimeout, codeXADeadlock, codeLockNoWait:
		return true
	}
	return false
}

// isRolledBack reports whether an error says that the server has undone the branch.
func isRolledBack(err error) bool {
	switch mysqlerr.Number(err) {
	case codeXARolledBack, codeXATimeout, codeXADeadlock:
		return true
	}
	return false
}

// busyOnConflict is for statements that can only have waited for another marker.
func busyOnConflict(err error) error {
	if isConflict(err) {
		return sqlstore.Because(resource.ErrBusy, err)
	}
	return err
}
