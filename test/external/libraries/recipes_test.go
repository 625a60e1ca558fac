package libraries_test

import (
	"context"

	"github.com/jmoiron/sqlx"
	"gorm.io/gorm"

	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/test/external/libraries/sqlc/pgdb"
)

// within gives a GORM handle whose statements run in tx.
func within(ctx context.Context, db *gorm.DB, tx gorm.ConnPool) *gorm.DB {
	session := db.Session(&gorm.Session{Context: ctx, NewDB: true})
	session.ConnPool, session.Statement.ConnPool = tx, tx
	return session
}

func addAndPay(ctx context.Context, client *coordinator.Client, db *gorm.DB, entry Entry, payment protocol.Transaction) error {
	pool, err := db.DB()
	if err != nil {
		return err
	}
	tx, err := pool.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }() // It does nothing after SubmitWith.
	if err := within(ctx, db, tx).Create(&entry).Error; err != nil {
		return err
	}
	_, err = client.SubmitWith(ctx, payment, postgres.LastAgentSQL(tx, "ledger"))
	return err
}

func addWithSQLC(ctx context.Context, tx postgres.SQLTx, in Entry) ([]pgdb.Entry, error) {
	queries := pgdb.New(tx)
	if err := queries.AddEntry(ctx, pgdb.AddEntryParams{ID: in.ID, Cents: in.Cents}); err != nil {
		return nil, err
	}
	return queries.ListEntries(ctx)
}

func addWithSQLX(ctx context.Context, db *sqlx.DB, tx postgres.SQLTx, in Entry) (all []Entry, err error) {
	insert, args, err := db.BindNamed("INSERT INTO entries (id, cents) VALUES (:id, :cents)", in)
	if err != nil {
		return nil, err
	}
	if _, err := tx.ExecContext(ctx, insert, args...); err != nil {
		return nil, err
	}
	rows, err := tx.QueryContext(ctx, "SELECT id, cents FROM entries")
	if err != nil {
		return nil, err
	}
	defer func() { _ = rows.Close() }()
	if err := sqlx.StructScan(rows, &all); err != nil {
		return nil, err
	}
	return all, rows.Err()
}
