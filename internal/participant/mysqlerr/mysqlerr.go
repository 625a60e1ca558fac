// Package mysqlerr reads the errors of MySQL and MariaDB. It is separate from package sqlstore, which
// must not link a driver.
package mysqlerr

import (
	"errors"

	"github.com/go-sql-driver/mysql"
)

// NotPreparable is the error number for a statement that cannot run as a prepared statement.
const NotPreparable = 1295

// Number returns the server's error number, or zero if err does not come from the server.
func Number(err error) uint16 {
	if server, ok := errors.AsType[*mysql.MySQLError](err); ok {
		return server.Number
	}
	return 0
}
