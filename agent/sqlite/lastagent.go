package sqlite

import (
	"context"
	"database/sql"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// LastAgent makes the initiator's own transaction the last agent. The resolver is the name of an agent on
// the same file. After this call, Syncpoint commits or rolls back tx.
func LastAgent(tx *sql.Tx, resolver string) resource.LastAgent {
	return sqlstore.Local{ResolverName: resolver, Tx: sqlstore.LocalSQL(tx), Dialect: sqlstore.LocalDialect{
		Check: checkLocal, Insert: sqlstore.LocalInsert, Watermark: sqlstore.LocalWatermark,
	}}
}

// checkLocal relies on BEGIN failing inside a transaction. A commit that does not sync is left to
// the resolver, since the setting cannot change in a transaction.
func checkLocal(ctx context.Context, tx sqlstore.LocalTx) (durable bool, err error) {
	if tx.Exec(ctx, "BEGIN") == nil {
		return false, sqlstore.Because(resource.ErrAborted, errors.New("SQLite had rolled the transaction back"))
	}
	const off, normal = "0", "1"
	level, err := tx.Text(ctx, "PRAGMA synchronous")
	if level == off {
		return false, sqlstore.Unsafe("the connection has PRAGMA synchronous = OFF, " +
			"with which a power cut can lose any commit: set it to FULL")
	}
	return level != normal, err
}
