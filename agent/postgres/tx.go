package postgres

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

var errAgentEnds = errors.New("an operation cannot end its transaction, as the agent does that: " +
	"return nil to commit or an error to roll back, or use Begin for a savepoint")

// closedTx answers every call with [pgx.ErrTxClosed].
var closedTx = func() pgx.Tx {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	return pgx.FailedBatchResults(&batch, pgx.ErrTxClosed).Tx()
}()

// operationTx is a session's transaction, or a savepoint in it, as operations see it.
type operationTx struct {
	session   *session
	tx        pgx.Tx
	savepoint bool
}

// live keeps statements from running outside the transaction, where they would
// commit by themselves or join the connection's next session.
func (t *operationTx) live() pgx.Tx {
	if t.session.ended.Load() || t.tx.Conn().PgConn().TxStatus() == statusIdle {
		return closedTx
	}
	return t.tx
}

func (t *operationTx) Begin(ctx context.Context) (pgx.Tx, error) {
	savepoint, err := t.live().Begin(ctx)
	if err != nil {
		return nil, err
	}
	return &operationTx{session: t.session, tx: savepoint, savepoint: true}, nil
}

func (t *operationTx) Commit(ctx context.Context) error {
	if !t.savepoint {
		return errAgentEnds
	}
	return t.live().Commit(ctx)
}

func (t *operationTx) Rollback(ctx context.Context) error {
	if !t.savepoint {
		return errAgentEnds
	}
	return t.live().Rollback(ctx)
}

func (t *operationTx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	// A COMMIT would store the work without its marker.
	if effectsOf(sql).Commits {
		return pgconn.CommandTag{}, errAgentEnds
	}
	t.session.noteStatement(sql)
	tag, err := t.live().Exec(ctx, sql, args...)
	t.session.note(tag, err)
	return tag, err
}

func (t *operationTx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	t.session.noteStatement(sql)
	tx := t.live()
	rows, err := tx.Query(ctx, sql, args...)
	if tx != closedTx {
		t.session.noteRows()
		t.session.lastRows = rows
	}
	return rows, err
}

// QueryRow goes through Query, since pgx's own row hides the command tag.
func (t *operationTx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	rows, _ := t.Query(ctx, sql, args...) // The rows carry the error.
	return firstRow{rows}
}

func (t *operationTx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	count, err := t.live().CopyFrom(ctx, table, columns, source)
	t.session.note(pgconn.CommandTag{}, err)
	return count, err
}

func (t *operationTx) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	for _, query := range batch.QueuedQueries {
		t.session.noteStatement(query.SQL)
	}
	return t.live().SendBatch(ctx, batch)
}

func (t *operationTx) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	t.session.noteResidue(sql)
	return t.live().Prepare(ctx, name, sql)
}

func (t *operationTx) LargeObjects() pgx.LargeObjects { return t.live().LargeObjects() }

// Conn lets an operation run statements unseen, so the transaction counts as changed.
func (t *operationTx) Conn() *pgx.Conn {
	t.session.noteStatement(hasWritten)
	if t.session.shared != nil {
		t.session.shared.altered = true
	}
	return t.tx.Conn()
}

// ConnForTypes is Conn for package sqlop, which runs nothing on it.
func (t *operationTx) ConnForTypes() *pgx.Conn { return t.tx.Conn() }

type firstRow struct{ rows pgx.Rows }

func (r firstRow) Scan(targets ...any) error {
	defer r.rows.Close()
	for _, target := range targets {
		if _, ok := target.(*pgtype.DriverBytes); ok {
			return errors.New("QueryRow cannot scan into *pgtype.DriverBytes, which do not outlive the row")
		}
	}
	if !r.rows.Next() {
		if err := r.rows.Err(); err != nil {
			return err
		}
		return pgx.ErrNoRows
	}
	if err := r.rows.Scan(targets...); err != nil {
		return err
	}
	r.rows.Close()
	return r.rows.Err()
}

// note records a statement's result. A write saves Changed a query, and an error explains an abort that
// the operation did not report.
func (s *session) note(tag pgconn.CommandTag, err error) {
	if s.ended.Load() {
		return
	}
	if (tag.Insert() || tag.Update() || tag.Delete()) && tag.RowsAffected() > 0 {
		s.wrote = true
	}
	s.noteFailure(err)
}

// noteRows notes the latest query, whose result is known only once it has been read.
func (s *session) noteRows() {
	if s.lastRows != nil {
		s.note(s.lastRows.CommandTag(), s.lastRows.Err())
		s.lastRows = nil
	}
}
