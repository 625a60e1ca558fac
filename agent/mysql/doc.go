// Package mysql is the resource for MariaDB 10.6 and MySQL 8.0 and later, with XA for
// prepared transactions. Operations get a [Tx].
//
//	payments, err := mysql.Open("agent:secret@tcp(db:3306)/payments")
//
// # The server
//
// The server needs innodb_flush_log_at_trx_commit = 1, or a crash can lose prepared and
// committed work. If the binary log is on, the server also needs sync_binlog = 1, and a
// binlog_format other than STATEMENT. With a binary log, MySQL before 8.0.30 cannot
// prepare safely, so the resource reports that it cannot prepare. On MySQL the account
// needs XA_RECOVER_ADMIN.
//
// The resource opens up to three connections for each session, and eight more: a
// prepared branch keeps its connection for a moment without counting as a session,
// and commits and rollbacks never queue behind operations that wait for locks.
//
// # Tables
//
// Open makes syncpoint_markers, syncpoint_watermarks and syncpoint_format in the DSN's
// database if they are missing. Once they exist it needs only SELECT, INSERT, UPDATE
// and DELETE on them.
//
// # Operations
//
// The server refuses statements that would end the transaction, which includes DDL.
// Most errors undo only their own statement. A deadlock undoes the transaction, and
// nothing then commits even when the operation ignores the error. An operation must
// not leave the connection in another database.
//
// No connection state passes from one transaction to the next. The resource closes the
// connection if a statement, or a routine or trigger that the statement reaches, uses
// SET, a user variable, a temporary table, PREPARE or GET_LOCK. Other transactions keep
// their connections, at no extra cost.
//
// A statement that would write to a non-transactional table, such as a MyISAM table, is
// refused before it runs. The resource follows the statement through the views, triggers
// and routines whose text the account may read.
//
// Work that commits in one phase runs in a plain transaction, unless it has a statement
// that could end the transaction, such as CALL. The first time that a replica meets such
// a statement, the operation stops there and runs again in an XA transaction.
//
// RowsAffected counts the rows that an UPDATE matched, changed or not. Waits for locks
// are rounded up to whole seconds. Rows and statements are closed when the operation
// has returned.
//
// MySQL counts writes to its internal temporary tables as writes of the session. So on
// MySQL, a branch that only reads may still be prepared.
//
// # Branches without their connection
//
// MariaDB lets another connection finish a branch slightly before InnoDB has taken it
// from a connection that is closing. An XA COMMIT in that moment reports success,
// commits nothing, and hides the branch until the server restarts. The resource
// therefore waits until the connection is well gone, and checks the marker's row before
// it reports success. Take the same care when finishing a branch by hand.
package mysql
