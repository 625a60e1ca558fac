package libraries_test

import (
	"context"
	"testing"

	"github.com/jmoiron/sqlx"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
)

func TestSQLXTakesPart(t *testing.T) {
	onEachDriver(t, func(t *testing.T, w world) {
		db := sqlx.NewDb(w.db, w.driver)
		takesPart(t, w, func(ctx context.Context, tx postgres.SQLTx, in Entry) ([]Entry, error) {
			return addWithSQLX(ctx, db, tx, in)
		}, func(ctx context.Context, tx postgres.SQLTx, in Entry, _ []Entry) error {
			query := db.Rebind("SELECT id, cents FROM entries WHERE id = ?")
			find, err := sqlx.PreparexContext(ctx, tx, query) //nolint:sqlclosecheck // The agent closes it.
			if err != nil {
				return err
			}
			var found Entry
			if err := find.GetContext(ctx, &found, in.ID); err != nil {
				return err
			}
			sqlx.MustExecContext(ctx, tx, db.Rebind("DELETE FROM entries WHERE id = ?"), found.ID)
			return nil
		})
	})
}
