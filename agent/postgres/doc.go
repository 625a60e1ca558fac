// Package postgres is the resource for PostgreSQL 13 and later. Operations get a
// [pgx.Tx] on a connection from the pool that was given to [New].
//
//	stock := postgres.New(pool)
//
// A program that has a *sql.DB, as for GORM, sqlc or sqlx, gives that to [NewSQL], and its
// operations get an [SQLTx]. The section on database/sql says how that differs.
//
// # The server
//
// Branches are prepared when max_prepared_transactions is above zero. Give it room
// for every branch that can be waiting for its decision, which is more than there
// are connections. At zero the resource reports that it cannot prepare, and still
// serves as a last agent, in sagas, and for try/confirm/cancel.
//
// The resource opens a small pool of its own, with the same settings, so that commits
// and rollbacks never queue behind operations that wait for locks. Behind a pooler such
// as PgBouncer, the sessions also run on a copy of your pool, and the copy keeps no
// prepared statements.
//
// Every commit waits for the disk and for the synchronous standbys, even where
// synchronous_commit is off or local. The resource waits in the same way before it
// reports an existing marker.
//
// # Tables
//
// Open looks for syncpoint_markers, syncpoint_watermarks and syncpoint_format on the
// search path, and makes them in the current schema if they are missing. Once they
// exist it needs only SELECT, INSERT, UPDATE and DELETE on them. All replicas must
// connect as the same role, since only that role may finish what it prepared.
//
// # Operations
//
// An operation must not end its transaction: Commit and Rollback give an error, while
// Begin makes a savepoint as usual. An SQL error aborts the transaction even when the
// operation ignores it, unless a savepoint was rolled back.
//
// Transactions run at the connection's default isolation level, which
// default_transaction_isolation sets. PostgreSQL cannot prepare a transaction that has
// used a temporary table, a foreign table, LISTEN or NOTIFY. A write through a foreign
// table is refused in one phase too, since the other server commits by itself.
//
// No connection state passes from one transaction to the next. Each transaction ends
// with a reset of settings, role, cursors, temporary tables and advisory locks, in the
// same round trip. Put permanent settings in the DSN, or in the pool's AfterConnect
// hook. A pool with such a hook gets no reset. The resource closes the connection
// instead, but only if the text of a statement shows that it leaves state behind. With
// such a pool, a database function must therefore use SET LOCAL.
//
// A transaction votes read-only if it has neither written nor locked a row, and none of
// the code that it may have run contains the word NOTIFY, LISTEN, UNLISTEN, EXECUTE or
// pg_notify. The resource searches the transaction's statements, and the functions,
// views, rules, policies and triggers that the statements reach. An operation that calls
// Conn counts as having changed something.
//
// # Cost
//
// At READ COMMITTED, a prepared branch takes three round trips in addition to its
// operations' statements: one to begin and check the claim, one to write the marker and
// prepare, and one to commit.
//
// # database/sql
//
// An [SQLResource] sends its statements one by one, so a prepared branch takes about
// fifteen round trips. It refuses work that has a statement such as COMMIT or ROLLBACK,
// and allows savepoints. It never resets a connection, because a reset would undo the
// settings of the pool's owner. Instead, it closes any connection whose state a
// transaction has changed.
package postgres
