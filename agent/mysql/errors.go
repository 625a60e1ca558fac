package mysql

import (
	"errors"

	gomysql "github.com/go-sql-driver/mysql"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// The server's error numbers.
const (
	codeRecordChanged      = 1020 // MariaDB's serialization failure.
	codeDuplicate          = 1062
	codeNoSavepoints       = 1178
	codeIncompleteRollback = 1196
	codeLockTimeout        = 1205
	codeDeadlock           = 1213
	codeUnknownXID         = 1397 // XAER_NOTA
	codeWrongXAState       = 1399 // XAER_RMFAIL
	codeXARolledBack       = 1402 // XA_RBROLLBACK
	codeDuplicateXID       = 1440 // XAER_DUPID
	codeXATimeout          = 1613 // XA_RBTIMEOUT
	codeXADeadlock         = 1614 // XA_RBDEADLOCK
	codeLockNoWait         = 3572
)

func code(err error) uint16 {
	if server, ok := errors.AsType[*gomysql.MySQLError](err); ok {
		return server.Number
	}
	return 0
}

func isDuplicate(err error) bool { return code(err) == codeDuplicate }

func isConflict(err error) bool {
	switch code(err) {
	case codeRecordChanged, codeLockTimeout, codeDeadlock, codeXATimeout, codeXADeadlock, codeLockNoWait:
		return true
	}
	return false
}

// isRolledBack reports whether an error says that the server has undone the branch.
func isRolledBack(err error) bool {
	switch code(err) {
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
