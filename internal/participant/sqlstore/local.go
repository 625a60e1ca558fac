package sqlstore

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// NoAttempt sorts below every attempt.
const NoAttempt = "00000000-0000-0000-0000-000000000000"

// Local is a resource.LastAgent on a transaction that the initiator has open.
type Local struct {
	ResolverName string
	Tx           LocalTx
	Dialect      LocalDialect
}

// LocalTx is that transaction, whatever its driver.
type LocalTx struct {
	Exec func(ctx context.Context, query string, args ...any) error
	// Text runs a query that gives one text.
	Text     func(ctx context.Context, query string, args ...any) (string, error)
	Commit   func(ctx context.Context) error
	Rollback func(ctx context.Context) error
}

// LocalDialect is one database's SQL for a Local.
type LocalDialect struct {
	// Check fails if the transaction cannot hold a decision, as when the database has ended it
	// after an error, so that the marker would commit without the work. Durable says that a
	// commit that succeeds is known to be as durable as one of the resolver's.
	Check func(ctx context.Context, tx LocalTx) (durable bool, err error)
	// Insert takes the owner and the four parts of the key.
	Insert string
	// Refresh, if set, runs before Watermark with the same arguments.
	Refresh string
	// Watermark takes the owner, journal and shard. Whatever the isolation level, it gives the
	// latest watermark, an empty text if there is none, or an error.
	Watermark string
}

// LocalSQL adapts a transaction of database/sql.
func LocalSQL(tx *sql.Tx) LocalTx {
	return LocalTx{
		Exec: func(ctx context.Context, query string, args ...any) error {
			_, err := tx.ExecContext(ctx, query, args...)
			return err
		},
		Text: func(ctx context.Context, query string, args ...any) (text string, err error) {
			err = tx.QueryRowContext(ctx, query, args...).Scan(&text)
			return text, err
		},
		Commit:   func(context.Context) error { return tx.Commit() },
		Rollback: func(context.Context) error { return tx.Rollback() },
	}
}

// Resolver implements resource.LastAgent.
func (l Local) Resolver() string { return l.ResolverName }

// Rollback implements resource.LastAgent. If it fails, the connection is gone, and so is the
// transaction.
func (l Local) Rollback(ctx context.Context) { _ = l.Tx.Rollback(ctx) }

// Decide implements resource.LastAgent.
func (l Local) Decide(ctx context.Context, handoff resource.Handoff) (protocol.Outcome, error) {
	durable, err := false, handoff.Failure
	if err == nil {
		durable, err = l.Dialect.Check(ctx, l.Tx)
	}
	if err == nil {
		err = l.mark(ctx, handoff)
	}
	if err != nil {
		l.Rollback(context.WithoutCancel(ctx))
		return protocol.RolledBack, err
	}
	if err := l.Tx.Commit(ctx); err != nil {
		// The database may have committed before the connection broke.
		return protocol.Unknown, fmt.Errorf("commit: %w", err)
	}
	if !durable {
		return protocol.Unknown, fmt.Errorf("it has committed, and resolver %q has yet to make sure that the commit is durable",
			l.ResolverName)
	}
	return protocol.Committed, nil
}

func (l Local) mark(ctx context.Context, handoff resource.Handoff) error {
	key := handoff.Key
	owner, err := OwnerName(handoff.Owner)
	if err = errors.Join(err, CheckKey(key)); err != nil {
		return err
	}
	if err := l.Tx.Exec(ctx, l.Dialect.Insert, owner, key.Journal, key.Shard, key.Attempt, key.Branch); err != nil {
		return fmt.Errorf("write the marker for resolver %q: %w", l.ResolverName, err)
	}
	present, err := l.Tx.Text(ctx, l.Dialect.Watermark, owner, resource.PresenceJournal, 0)
	switch {
	case err != nil:
	case present == "":
		return fmt.Errorf("resolver %q has never run on this database, so it could not tell whether this transaction committed",
			l.ResolverName)
	case !strings.HasSuffix(present, handoff.Database):
		return fmt.Errorf("resolver %q is registered on another database, so it could not tell whether this transaction committed",
			l.ResolverName)
	}
	if err == nil && l.Dialect.Refresh != "" {
		err = l.Tx.Exec(ctx, l.Dialect.Refresh, owner, key.Journal, key.Shard)
	}
	if err != nil {
		return fmt.Errorf("read the watermark: %w", err)
	}
	// The watermark is read after the insert: a sweep raises it first, and then deletes markers.
	watermark, err := l.Tx.Text(ctx, l.Dialect.Watermark, owner, key.Journal, key.Shard)
	if err != nil {
		return fmt.Errorf("read the watermark: %w", err)
	}
	return Admit(resource.Claim{Key: key}, "", watermark)
}

// LocalInsert is LocalDialect.Insert where parameters are question marks.
const LocalInsert = "INSERT INTO syncpoint_markers (owner, journal, shard, attempt, branch, state) VALUES (?, ?, ?, ?, ?, '" +
	string(resource.StateCommitted) + "')"

// LocalWatermark is LocalDialect.Watermark there, without any locking clause.
const LocalWatermark = "SELECT COALESCE(MAX(attempt), '') FROM syncpoint_watermarks" + whereJournal
