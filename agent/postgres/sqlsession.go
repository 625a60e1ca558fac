package postgres

import (
	"cmp"
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"io"
	"sync"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// transactionStart tells a transaction from any later one on its connection.
const transactionStart = "extract(epoch FROM transaction_timestamp())::text"

// sqlSession is a transaction on a connection of database/sql.
//
// It ends the transaction with a statement, and begins an empty one in the same message. The driver
// then still has a transaction to roll back, and a pooler leaves the session its server connection
// until that has been examined.
type sqlSession struct {
	transaction
	conn *sql.Conn
	tx   *sql.Tx
	// abandon ends the context of tx. database/sql may then close conn from another goroutine,
	// beside which only Close is safe.
	abandon context.CancelFunc
	send    link
	scope   *sqlstore.Scope
	// observed guards the record of what operations did, since several goroutines may use a *sql.Tx.
	observed sync.Mutex

	// start is the result of transactionStart. State is the result of connectionState for the settings in custom.
	start, state, custom string
	// done says that the empty transaction has begun.
	done bool
}

// Begin implements [resource.Resource].
func (r *SQLResource) Begin(ctx context.Context, claim resource.Claim) (resource.Session[SQLTx], error) {
	store, err := r.store(sqlstore.CheckKey(claim.Key))
	if err != nil {
		return nil, err
	}
	s, err := sqlstore.Acquire(ctx, claim.LockWait, func(ctx context.Context) (*sqlSession, error) {
		for {
			s := &sqlSession{transaction: transaction{store: store, claim: claim}, custom: store.server.Load().custom}
			var err error
			if s.conn, err = r.db.Conn(ctx); err != nil {
				return nil, err
			}
			// The pool may have connections that broke while they were idle.
			if err := s.begin(ctx); !errors.Is(err, driver.ErrBadConn) {
				return s, err
			}
		}
	})
	if err != nil {
		return nil, err
	}
	err = s.send(ctx, ask(connectionState+", "+transactionStart, s.custom).into(&s.state, &s.start))
	if err == nil {
		err = s.takeClaim(ctx, s.send)
	}
	if err != nil {
		s.Rollback(ctx)
		return nil, err
	}
	return s, nil
}

// begin starts a transaction that outlives ctx, or gives up the connection.
func (s *sqlSession) begin(ctx context.Context) (err error) {
	var life context.Context
	life, s.abandon = context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, s.abandon)
	if s.tx, err = s.conn.BeginTx(life, nil); err != nil {
		stop()
		s.abandon()
		sqlstore.Discard(s.conn)
		return cmp.Or(ctx.Err(), err)
	} else if !stop() {
		_ = s.conn.Close() // It waits for the rollback.
		return ctx.Err()
	}
	s.send, s.scope = sqlLink(s.tx), sqlstore.ScopeIn(s.tx)
	s.scope.Admit = s.admit
	s.scope.Failed = func(err error) {
		s.observed.Lock()
		defer s.observed.Unlock()
		s.noteFailure(err)
	}
	return nil
}

// admit checks an operation's statement.
func (s *sqlSession) admit(_ context.Context, statement string) error {
	if verb := effectsOf(statement).TransactionVerb; verb != "" {
		return sqlstore.EndedByOperation(verb)
	}
	s.observed.Lock()
	defer s.observed.Unlock()
	s.noteStatement(statement)
	return nil
}

func (s *sqlSession) Tx() SQLTx { return s.scope.Tx() }

// alive says why the transaction cannot commit. Only the server can tell.
func (s *sqlSession) alive(ctx context.Context, seen sqlstore.Seen) error {
	if s.ended.Load() {
		return sqlstore.ErrEnded
	} else if seen.Refusal != nil {
		return seen.Refusal
	}
	var start string
	err := s.send(ctx, ask("SELECT "+transactionStart).into(&start))
	switch {
	case code(err) == codeInFailedTx:
		return sqlstore.Because(resource.ErrAborted, s.failure)
	case err == nil && start != s.start:
		return errEndedByOperation
	}
	return err
}

func (s *sqlSession) Changed(ctx context.Context) (bool, error) {
	if err := s.scope.Settle(func(seen sqlstore.Seen) error { return s.alive(ctx, seen) }); err != nil {
		return true, err
	}
	return s.changed(ctx, s.send)
}

func (s *sqlSession) Prepare(ctx context.Context, marker resource.Marker) error {
	defer s.Rollback(ctx)
	return s.prepare(ctx, marker, s.end)
}

func (s *sqlSession) Commit(ctx context.Context, marker resource.Marker) error {
	defer s.Rollback(ctx)
	return s.end(ctx, marker, "COMMIT")
}

// end writes the marker and, if the claim still holds, runs the command.
func (s *sqlSession) end(ctx context.Context, marker resource.Marker, command string) error {
	if err := errors.Join(s.alive(ctx, s.scope.End()), sqlstore.CheckMarker(marker)); err != nil {
		return err
	}
	steps, err := s.lastSteps(ctx, s.run, marker)
	if err == nil {
		err = s.run(ctx, steps...)
	}
	if err != nil {
		return err
	}
	err = s.send(ctx, query{sql: command + "; " + beginCurrent.sql, waitsIf: "true"})
	s.done = err == nil
	return endFailure(err)
}

func (s *sqlSession) run(ctx context.Context, steps ...step) error {
	for _, step := range steps {
		if err := s.send(ctx, step.query()); err != nil {
			return step.meaning(err)
		}
	}
	return nil
}

// Rollback also releases the connection after Prepare and Commit.
func (s *sqlSession) Rollback(ctx context.Context) {
	if s.ended.Swap(true) {
		return
	}
	ctx, cancel := sqlstore.ForRollback(ctx)
	defer cancel()
	defer s.abandon()
	s.scope.End()
	clean := s.isClean(ctx)
	if !clean {
		// A pooler closes its server connection too only if the client leaves in a transaction.
		_ = s.conn.Raw(func(raw any) error {
			_ = raw.(io.Closer).Close() //nolint:forcetypeassert // It is a driver.Conn.
			// Told of a broken connection, database/sql would wait here for tx to end.
			return nil
		})
	}
	// A connection that is closed, or whose rollback is cut short, is dropped by the pool in any case.
	stop := context.AfterFunc(ctx, s.abandon)
	if err := s.tx.Rollback(); stop() && (err != nil || !clean) {
		sqlstore.Discard(s.conn)
	}
	_ = s.conn.Close()
}

// isClean rolls back any work, and reports whether the connection is then as the session found it.
func (s *sqlSession) isClean(ctx context.Context) bool {
	if !s.done && s.send(ctx, ask("ROLLBACK; "+beginCurrent.sql)) != nil {
		return false
	}
	var state string
	return !s.mustDiscard && s.send(ctx, ask(connectionState, s.custom).into(&state)) == nil && state == s.state
}
