package sqlite

import (
	"context"
	"database/sql"
	"errors"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/sqlstore"
)

// LastAgent makes the initiator's own transaction the last agent. Resolver names an agent on
// the same file. From here on Syncpoint commits or rolls back tx.
func LastAgent(tx *sql.Tx, resolver string) resource.LastAgent {
	return sqlstore.Local{ResolverName: resolver, Tx: sqlstore.LocalSQL(tx), Dialect: sqlstore.LocalDialect{
		CheckOpen: checkOpen, Insert: sqlstore.LocalInsert, Watermark: sqlstore.LocalWatermark,
	}}
}

// checkOpen relies on BEGIN failing inside a transaction.
func checkOpen(ctx context.Context, tx sqlstore.LocalTx) error {
	if tx.Exec(ctx, "BEGIN") == nil {
		return errors.New("SQLite had rolled the transaction back")
	}
	return nil
}
