package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"slices"
	"sync"
)

// Tx runs statements in a transaction that someone else ends. *sql.Tx has these
// methods, and code that sqlc generates asks for no others.
type Tx interface {
	ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error)
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
	QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row
	PrepareContext(ctx context.Context, query string) (*sql.Stmt, error)
}

// Scope lends a session's connection to operations, and takes it back whatever they
// left open. Rows that are not closed would otherwise block the session for ever.
//
// Only a *sql.Tx can close the rows and statements that were made through it, so a
// scope holds one, which on a connection from [SessionPool] sends nothing. A scope
// from [ScopeIn] cannot end its *sql.Tx, so it keeps a list of them.
type Scope struct {
	// conn is nil for a scope from [ScopeIn].
	conn *sql.Conn
	// Admit, if it is set, sees each statement first. After its error no statement runs.
	Admit func(ctx context.Context, query string) error
	// Failed, if it is set, sees the error of each statement that fails.
	Failed func(error)

	mu   sync.Mutex
	tx   *sql.Tx
	seen Seen
	// closers close what operations may have left open in a scope from [ScopeIn].
	closers []func() error
	ended   bool
}

// Seen is what a [Scope] knows of the statements that ran in it.
type Seen struct {
	// Wrote says that a statement reported affected rows.
	Wrote bool
	// Doubt says that a statement failed, or could have failed out of sight.
	Doubt bool
	// Err is the first error that a statement gave.
	Err error
	// Refusal is the error of Admit, or of a method that operations must not call.
	Refusal error
}

// NewScope opens a scope on a connection from [SessionPool].
func NewScope(conn *sql.Conn) (*Scope, error) {
	tx, err := conn.BeginTx(context.Background(), nil)
	return &Scope{conn: conn, tx: tx}, err
}

// ScopeIn opens a scope in a real transaction, which stays the caller's to end.
func ScopeIn(tx *sql.Tx) *Scope { return &Scope{tx: tx} }

// Tx is the handle for operations. After End it gives [sql.ErrTxDone].
func (s *Scope) Tx() Tx { return &scoped{s} }

// Settle closes what operations left open, and lends the connection to the session while use runs.
//
// A session must touch its *sql.Conn at no other time before End. When a statement finds the connection
// broken, database/sql waits for the scope's *sql.Tx to end, which it never would.
func (s *Scope) Settle(use func(Seen) error) error {
	failure := use(s.closeAll())
	if s.conn == nil {
		return failure
	}
	tx, err := s.conn.BeginTx(context.Background(), nil)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.tx = tx
	}
	return cmp.Or(failure, err)
}

// End closes what operations left open, and shuts them out.
func (s *Scope) End() Seen {
	s.mu.Lock()
	s.ended = true
	s.mu.Unlock()
	return s.closeAll()
}

func (s *Scope) closeAll() Seen {
	s.mu.Lock()
	closers := s.closers
	s.closers = nil
	s.mu.Unlock()
	// The latest comes first, as open rows keep an earlier statement from closing.
	for _, closer := range slices.Backward(closers) {
		s.note(Seen{Err: closer()})
	}
	if s.conn != nil {
		_ = s.current().Commit() // Sends nothing.
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.seen
}

func (s *Scope) current() *sql.Tx {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tx
}

func (s *Scope) closeLater(closer func() error) {
	if s.conn == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.closers = append(s.closers, closer)
	}
}

func (s *Scope) note(seen Seen) {
	if seen.Err != nil && s.Failed != nil {
		s.Failed(seen.Err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen.Wrote = s.seen.Wrote || seen.Wrote
	s.seen.Doubt = s.seen.Doubt || seen.Doubt
	s.seen.Err, s.seen.Refusal = cmp.Or(s.seen.Err, seen.Err), cmp.Or(s.seen.Refusal, seen.Refusal)
}

// admit returns the context for a statement. A statement that must not run gets a context that has ended,
// with the refusal as its error. There is no other way to put an error into a [sql.Row].
func (s *Scope) admit(ctx context.Context, query string) context.Context {
	s.mu.Lock()
	refusal, ended := s.seen.Refusal, s.ended
	s.mu.Unlock()
	if ended {
		return refuse(ctx, cmp.Or(refusal, sql.ErrTxDone))
	}
	if refusal == nil && s.Admit != nil {
		refusal = s.Admit(ctx, query)
	}
	if refusal == nil {
		return ctx
	}
	s.note(Seen{Refusal: refusal})
	return refuse(ctx, refusal)
}

func refuse(ctx context.Context, refusal error) context.Context {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	return refused{ended, refusal}
}

type refused struct {
	context.Context //nolint:containedctx // It is one.
	err             error
}

func (r refused) Err() error { return r.err }

// scoped hides the methods that end the scope from operations.
type scoped struct{ scope *Scope }

// Driver lends the driver's own connection to package sqlop, which runs nothing on it.
func (s *scoped) Driver(use func(driver.Conn)) {
	_ = s.scope.conn.Raw(func(raw any) error { // The next statement reports a connection that has ended.
		use(Unwrap(raw))
		return nil
	})
}

func (s *scoped) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	result, err := s.scope.current().ExecContext(s.scope.admit(ctx, query), query, args...)
	count, failure := Affected(result, err)
	s.scope.note(Seen{Wrote: count > 0, Doubt: failure != nil, Err: err})
	return result, err
}

func (s *scoped) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	rows, err := s.scope.current().QueryContext(s.scope.admit(ctx, query), query, args...)
	s.scope.note(Seen{Doubt: true, Err: err})
	if err == nil {
		s.scope.closeLater(func() error { return cmp.Or(rows.Close(), rows.Err()) })
	}
	return rows, err
}

func (s *scoped) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	row := s.scope.current().QueryRowContext(s.scope.admit(ctx, query), query, args...)
	s.scope.note(Seen{Doubt: true, Err: row.Err()})
	s.scope.closeLater(func() error {
		_ = row.Scan() // Only this closes a row. It fails for want of targets.
		return nil
	})
	return row
}

func (s *scoped) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	statement, err := s.scope.current().PrepareContext(s.scope.admit(ctx, query), query)
	s.scope.note(Seen{Doubt: true, Err: err})
	if err == nil {
		s.scope.closeLater(statement.Close)
	}
	return statement, err
}

// Libraries such as GORM know a transaction by the three methods below. With them, GORM nests
// through savepoints, and never falls back on statements that it has prepared on its pool.

// Commit refuses the work.
func (s *scoped) Commit() error { return s.forbid(EndedByOperation("Commit")) }

// Rollback refuses the work.
func (s *scoped) Rollback() error { return s.forbid(EndedByOperation("Rollback")) }

// StmtContext refuses the work, as a statement does not show its text.
func (s *scoped) StmtContext(ctx context.Context, statement *sql.Stmt) *sql.Stmt {
	err := s.forbid(Unsafe("the agent cannot check a statement that was prepared elsewhere: " +
		"use PrepareContext, and no GORM session with PrepareStmt"))
	return s.scope.current().StmtContext(refuse(ctx, err), statement)
}

func (s *scoped) forbid(refusal error) error {
	s.scope.note(Seen{Refusal: refusal})
	return refusal
}
