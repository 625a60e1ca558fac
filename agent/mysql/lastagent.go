package mysql

import (
	"context"
	"database/sql"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/sqlstore"
)

// LastAgent makes the initiator's own transaction the last agent. Resolver names an agent on
// the same database. From here on Syncpoint commits or rolls back tx.
func LastAgent(tx *sql.Tx, resolver string) resource.LastAgent {
	return sqlstore.Local{ResolverName: resolver, Tx: sqlstore.LocalSQL(tx), Dialect: sqlstore.LocalDialect{
		CheckOpen: checkOpen, Insert: sqlstore.LocalInsert,
		// Only a locking read sees past the transaction's snapshot.
		Watermark: sqlstore.LocalWatermark + " LOCK IN SHARE MODE",
	}}
}

// checkOpen relies on a savepoint not outliving its statement in autocommit, which is where a
// deadlock leaves the connection.
func checkOpen(ctx context.Context, tx sqlstore.LocalTx) error {
	if err := tx.Exec(ctx, "SAVEPOINT syncpoint_probe"); err != nil {
		return err
	}
	return tx.Exec(ctx, "RELEASE SAVEPOINT syncpoint_probe")
}
