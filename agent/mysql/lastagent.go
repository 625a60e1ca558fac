package mysql

import (
	"context"
	"database/sql"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// LastAgent makes the initiator's own transaction the last agent. The resolver is the name of an agent on
// the same database. After this call, Syncpoint commits or rolls back tx.
func LastAgent(tx *sql.Tx, resolver string) resource.LastAgent {
	return sqlstore.Local{ResolverName: resolver, Tx: sqlstore.LocalSQL(tx), Dialect: sqlstore.LocalDialect{
		Check: checkLocal, Insert: sqlstore.LocalInsert,
		// Only a locking read sees past the transaction's snapshot.
		Watermark: sqlstore.LocalWatermark + " LOCK IN SHARE MODE",
	}}
}

// checkLocal relies on a savepoint not outliving its statement in autocommit, which is where a
// deadlock leaves the connection. Durability is the server's setting, and no session's.
func checkLocal(ctx context.Context, tx sqlstore.LocalTx) (durable bool, err error) {
	if err := tx.Exec(ctx, "SAVEPOINT syncpoint_probe"); err != nil {
		return false, sqlstore.Because(resource.ErrAborted, err)
	}
	if err := tx.Exec(ctx, "RELEASE SAVEPOINT syncpoint_probe"); err != nil {
		return false, sqlstore.Because(resource.ErrAborted, err)
	}
	return true, nil
}
