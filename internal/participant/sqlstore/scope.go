package sqlstore

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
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
// scope holds one, which on a connection from [SessionPool] sends nothing.
type Scope struct {
	conn *sql.Conn
	// Admit, if it is set, sees each statement first. After its error no statement runs.
	Admit func(ctx context.Context, query string) error

	mu   sync.Mutex
	tx   *sql.Tx
	seen Seen
}

// Seen is what a [Scope] knows of the statements that ran in it.
type Seen struct {
	// Wrote says that a statement reported affected rows.
	Wrote bool
	// Doubt says that a statement failed, or could have failed out of sight.
	Doubt bool
	// Err is the first error that a statement gave.
	Err error
	// Refusal is the error of Admit.
	Refusal error
}

// NewScope opens a scope on a connection from [SessionPool].
func NewScope(conn *sql.Conn) (*Scope, error) {
	tx, err := conn.BeginTx(context.Background(), nil)
	return &Scope{conn: conn, tx: tx}, err
}

// Tx is the handle for operations. After End it gives [sql.ErrTxDone].
func (s *Scope) Tx() Tx { return scoped{s} }

// Settle closes what operations left open, so that the session can use the
// connection between them.
func (s *Scope) Settle() (Seen, error) {
	seen := s.End()
	tx, err := s.conn.BeginTx(context.Background(), nil)
	if err == nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.tx = tx
	}
	return seen, err
}

// End closes what operations left open, and shuts them out.
func (s *Scope) End() Seen {
	_ = s.current().Commit() // Sends nothing.
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.seen
}

func (s *Scope) current() *sql.Tx {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.tx
}

func (s *Scope) note(seen Seen) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen.Wrote = s.seen.Wrote || seen.Wrote
	s.seen.Doubt = s.seen.Doubt || seen.Doubt
	s.seen.Err, s.seen.Refusal = cmp.Or(s.seen.Err, seen.Err), cmp.Or(s.seen.Refusal, seen.Refusal)
}

// admit gives the context for a statement. That of one that must not run has ended, with the
// refusal as its error, which is the only way to put an error into a [sql.Row].
func (s *Scope) admit(ctx context.Context, query string) context.Context {
	s.mu.Lock()
	refusal := s.seen.Refusal
	s.mu.Unlock()
	if refusal == nil && s.Admit != nil {
		refusal = s.Admit(ctx, query)
	}
	if refusal == nil {
		return ctx
	}
	s.note(Seen{Refusal: refusal})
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
func (s scoped) Driver(use func(driver.Conn) error) error {
	return s.scope.conn.Raw(func(raw any) error { return use(Unwrap(raw)) })
}

func (s scoped) ExecContext(ctx context.Context, query string, args ...any) (sql.Result, error) {
	result, err := s.scope.current().ExecContext(s.scope.admit(ctx, query), query, args...)
	count, failure := Affected(result, err)
	s.scope.note(Seen{Wrote: count > 0, Doubt: failure != nil, Err: err})
	return result, err
}

func (s scoped) QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error) {
	rows, err := s.scope.current().QueryContext(s.scope.admit(ctx, query), query, args...)
	s.scope.note(Seen{Doubt: true, Err: err})
	return rows, err
}

func (s scoped) QueryRowContext(ctx context.Context, query string, args ...any) *sql.Row {
	row := s.scope.current().QueryRowContext(s.scope.admit(ctx, query), query, args...)
	s.scope.note(Seen{Doubt: true, Err: row.Err()})
	return row
}

func (s scoped) PrepareContext(ctx context.Context, query string) (*sql.Stmt, error) {
	statement, err := s.scope.current().PrepareContext(s.scope.admit(ctx, query), query)
	s.scope.note(Seen{Doubt: true, Err: err})
	return statement, err
}
