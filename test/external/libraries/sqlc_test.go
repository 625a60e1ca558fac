package libraries_test

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/test/external/libraries/sqlc/mydb"
	"github.com/syncpoint-go/syncpoint/test/external/libraries/sqlc/pgdb"
)

func TestSQLCTakesPart(t *testing.T) {
	onEachDriver(t, func(t *testing.T, w world) {
		if w.driver != "mysql" {
			takesPart(t, w, addWithSQLC, func(ctx context.Context, tx postgres.SQLTx, in Entry, _ []pgdb.Entry) error {
				return pgdb.New(tx).DeleteEntry(ctx, in.ID)
			})
			return
		}
		takesPart(t, w, func(ctx context.Context, tx mysql.Tx, in Entry) ([]mydb.Entry, error) {
			if err := mydb.New(tx).AddEntry(ctx, mydb.AddEntryParams(in)); err != nil {
				return nil, err
			}
			return mydb.New(tx).ListEntries(ctx)
		}, func(ctx context.Context, tx mysql.Tx, in Entry, _ []mydb.Entry) error {
			return mydb.New(tx).DeleteEntry(ctx, in.ID)
		})
	})
}
