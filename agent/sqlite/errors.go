package sqlite

import (
	"errors"

	modernc "modernc.org/sqlite"
	sqlite3 "modernc.org/sqlite/lib"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// code gives SQLite's extended result code, whose low byte is the primary one.
func code(err error) int {
	if failure, ok := errors.AsType[*modernc.Error](err); ok {
		return failure.Code()
	}
	return 0
}

func isDuplicate(err error) bool { return code(err) == sqlite3.SQLITE_CONSTRAINT_PRIMARYKEY }

func isConstraint(err error) bool { return code(err)&0xff == sqlite3.SQLITE_CONSTRAINT }

func isConflict(err error) bool { return code(err)&0xff == sqlite3.SQLITE_BUSY }

func busyOnConflict(err error) error {
	if isConflict(err) {
		return sqlstore.Because(resource.ErrBusy, err)
	}
	return err
}
