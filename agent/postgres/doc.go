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
// The resource opens a small pool of its own, with the same settings, so that
// commits and rollbacks never queue behind operations that wait for locks. Behind a
// pooler such as PgBouncer it runs its sessions on a copy of the pool as well, which
// keeps no prepared statements.
//
// Every commit waits for the disk and for the synchronous standbys, even where
// synchronous_commit is off or local. So does the report of a marker that is found.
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
// Nothing that a transaction leaves on its connection reaches the next: each ends with a
// reset of settings, role, cursors, temporary tables and advisory locks, in the same round
// trip. Give lasting settings in the DSN, or in the pool's AfterConnect. A pool with such a
// hook gets no reset. Its connection is closed in place of that, but only if the statements'
// own text shows the need, so there a function must use SET LOCAL.
//
// A transaction votes read-only if it has written and locked no row, and none of the code
// that it can have run has the word NOTIFY, LISTEN, UNLISTEN, EXECUTE or pg_notify. That
// code is its statements, with the functions, views, rules, policies and triggers that
// they reach. An operation that calls Conn counts as having changed something.
//
// # Cost
//
// At READ COMMITTED a prepared branch takes three round trips beside those of its
// operations: one to begin and check the claim, one to write the marker and prepare,
// and one to commit.
//
// # database/sql
//
// An [SQLResource] sends its statements one by one, so a prepared branch takes about fifteen
// round trips. It refuses work that has a statement such as COMMIT or ROLLBACK, and allows
// savepoints. It never resets a connection, which would undo the settings of the pool's owner.
// It closes one whose state the transaction has changed.
package postgres
