// Package sqlite is the resource for an SQLite file, without cgo. Operations get a [Tx].
//
//	ledger, err := sqlite.Open("ledger.db")
//	...
//	_, err = ledger.DB().Exec("CREATE TABLE IF NOT EXISTS entries (...)")
//
// SQLite cannot prepare a transaction, so the resource serves as a last agent, in
// sagas, and for try/confirm/cancel.
//
// # The file
//
// The file is put into WAL mode, every commit is synced to disk, and foreign keys are
// enforced. Replicas on one machine may share it. Open adds the tables
// syncpoint_markers, syncpoint_watermarks and syncpoint_format.
//
// SQLite has one writer, so one session works at a time, and holds up all other
// writers until it ends. Keep operations short. In one process, a rollback's marker is
// written before the next session begins. Readers are never held up.
//
// # Operations
//
// Most errors undo only their own statement. Some undo the transaction: a full disk, a
// write whose context ends, ON CONFLICT ROLLBACK. Nothing then commits, even when the
// operation ignores the error and goes on. The same holds when the operation runs COMMIT
// or ROLLBACK itself. Savepoints work. Rows and statements are closed when the operation
// has returned.
//
// No connection state passes from one transaction to the next. The resource closes the
// connection after a PRAGMA, an ATTACH or the creation of a temporary object.
package sqlite
