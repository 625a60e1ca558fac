package postgres

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// LastAgent makes the initiator's own transaction the last agent. The resolver is the name of an agent on
// the same database, whose tables must be on the transaction's search path. After this call, Syncpoint
// commits or rolls back tx, which must not be a savepoint.
func LastAgent(tx pgx.Tx, resolver string) resource.LastAgent {
	return sqlstore.Local{ResolverName: resolver, Dialect: localDialect, Tx: sqlstore.LocalTx{
		Exec: func(ctx context.Context, query string, args ...any) error {
			_, err := tx.Exec(ctx, query, unnamed(args)...)
			return err
		},
		Text: func(ctx context.Context, query string, args ...any) (text string, err error) {
			err = tx.QueryRow(ctx, query, unnamed(args)...).Scan(&text)
			return text, err
		},
		Commit: tx.Commit, Rollback: tx.Rollback,
	}}
}

// unnamed leaves no prepared statement on a connection that may be a pooler's.
func unnamed(args []any) []any { return append([]any{pgx.QueryExecModeExec}, args...) }

// LastAgentSQL is [LastAgent] for a transaction of database/sql.
func LastAgentSQL(tx *sql.Tx, resolver string) resource.LastAgent {
	return sqlstore.Local{ResolverName: resolver, Dialect: localDialect, Tx: sqlstore.LocalSQL(tx)}
}

// checkLocal leaves a commit that needs a standby for the resolver to confirm. Only the connection's owner
// could see the warning that the wait for the standby was cancelled.
func checkLocal(ctx context.Context, tx sqlstore.LocalTx) (durable bool, err error) {
	standbys, err := tx.Text(ctx, "SELECT ("+hasStandbys+")::text FROM concat("+lastCheck+")")
	if err != nil {
		return false, lastCheckFailure(err)
	}
	return standbys == "false", nil
}

var localDialect = sqlstore.LocalDialect{
	Check: checkLocal,
	Insert: "INSERT INTO syncpoint_markers (owner, journal, shard, attempt, branch, state) VALUES ($1, $2, $3, $4, $5, '" +
		string(resource.StateCommitted) + "')",
	// Above READ COMMITTED this fails if the row is newer than the snapshot, and takes no lock.
	Refresh: "INSERT INTO syncpoint_watermarks (owner, journal, shard, attempt, epoch, seq) VALUES ($1, $2, $3, '" +
		sqlstore.NoAttempt + "', '', 0) ON CONFLICT DO NOTHING",
	Watermark: "SELECT coalesce(max(attempt), '') FROM syncpoint_watermarks" + whereJournal,
}
