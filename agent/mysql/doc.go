// Package mysql is the resource for MariaDB 10.6 and MySQL 8.0 and later, with XA for
// prepared transactions. Operations get a [Tx].
//
//	payments, err := mysql.Open("agent:secret@tcp(db:3306)/payments")
//
// # The server
//
// The server needs innodb_flush_log_at_trx_commit = 1, or a crash can lose what it has
// promised. A binary log needs sync_binlog = 1, and a binlog_format other than STATEMENT.
// With one, MySQL before 8.0.30 cannot prepare safely, and the resource says that it cannot.
// On MySQL the account needs XA_RECOVER_ADMIN.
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
// Nothing that a transaction leaves on its connection reaches the next. The connection is
// closed if a statement, or a routine or trigger that it reaches, has SET, a user variable, a
// temporary table, PREPARE or GET_LOCK. Other transactions pay nothing for that.
//
// A statement that would write a table without transactions, such as one of MyISAM, is
// refused before it runs. The resource follows it through the views, triggers and routines
// whose text the account may read.
//
// Work that commits in one phase runs in a plain transaction, unless it has a statement that
// could end one, such as CALL. Its first run on a replica then stops at that statement, and
// the operation runs again in XA.
//
// RowsAffected counts the rows that an UPDATE matched, changed or not. Waits for locks
// are rounded up to whole seconds. Rows and statements are closed when the operation
// has returned.
//
// MySQL counts writes to its own temporary tables with those of the session, so there
// a branch that only reads may be prepared all the same.
//
// # Branches without their connection
//
// MariaDB lets another connection finish a branch slightly before InnoDB has taken it
// from a connection that is closing. An XA COMMIT in that moment reports success,
// commits nothing, and hides the branch until the server restarts. The resource
// therefore waits until the connection is well gone, and checks the marker's row before
// it reports success. Take the same care when finishing a branch by hand.
package mysql
