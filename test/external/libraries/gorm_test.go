package libraries_test

import (
	"context"
	"errors"
	"testing"

	gormmysql "gorm.io/driver/mysql"
	gormpostgres "gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// gorm keeps GORM's implicit transactions on, and has it prepare statements on the pool.
func (w world) gorm(t *testing.T) *gorm.DB {
	dialect := gormpostgres.New(gormpostgres.Config{Conn: w.db})
	if w.driver == "mysql" {
		dialect = gormmysql.New(gormmysql.Config{Conn: w.db})
	}
	db, err := gorm.Open(dialect, &gorm.Config{Logger: logger.Discard, PrepareStmt: true})
	Succeeds(t, err)
	return db
}

// handle registers an operation that works through GORM.
func (w world) handle(db *gorm.DB, op string, work func(*gorm.DB, Entry) error) {
	agent.Handle(w.ledger, op, func(ctx context.Context, tx postgres.SQLTx, in Entry) (int, error) {
		return 0, work(within(ctx, db, tx), in)
	})
}

func TestGORMTakesPart(t *testing.T) {
	onEachDriver(t, func(t *testing.T, w world) {
		db := w.gorm(t)
		takesPart(t, w, func(ctx context.Context, tx postgres.SQLTx, in Entry) (all []Entry, err error) {
			db := within(ctx, db, tx)
			if err := db.Create(&in).Error; err != nil {
				return nil, err
			}
			err = db.Find(&all).Error
			return all, err
		}, func(ctx context.Context, tx postgres.SQLTx, in Entry, _ []Entry) error {
			return within(ctx, db, tx).Delete(&in).Error
		})
		var count int64
		Succeeds(t, db.Model(&Entry{}).Count(&count).Error)
		Equal(t, "entries through the service's own handle", count, 2)
	})
}

func TestTransactionsOfGORMAreSavepointsInOurs(t *testing.T) {
	onEachDriver(t, func(t *testing.T, w world) {
		w.handle(w.gorm(t), "nest", func(db *gorm.DB, in Entry) error {
			return db.Transaction(func(outer *gorm.DB) error {
				if err := outer.CreateInBatches([]Entry{in, {in.ID + 1, 0}}, 1).Error; err != nil {
					return err
				}
				if outer.Transaction(func(inner *gorm.DB) error {
					return errors.Join(inner.Create(&Entry{in.ID + 2, 0}).Error, inner.Create(&in).Error)
				}) == nil {
					return agent.Refuse("a duplicate was stored")
				}
				return outer.Create(&Entry{in.ID + 3, 0}).Error
			})
		})
		w.commit(t, "nest", 10, -30).Is(t, protocol.Committed)
		Fails(t, w.commit(t, "nest", 20, -5000).Err, protocol.ErrRolledBack, "bank")
		Got(w.Client().Commit(Context(t), "", protocol.Call("ledger", "nest", Entry{30, 0}))).Is(t, protocol.Committed)
		w.holds(t, 10, 11, 13, 30, 31, 33)
	})
}

func TestGORMCannotEndOrLeaveOurTransaction(t *testing.T) {
	onEachDriver(t, func(t *testing.T, w world) {
		db := w.gorm(t)
		// GORM now has a statement for this on its pool.
		const insert = "INSERT INTO entries VALUES (?, 0)"
		Succeeds(t, db.Exec(insert, 1).Error)
		for op, try := range map[string]func(*gorm.DB){
			"Commit":      func(db *gorm.DB) { db.Commit() },
			"Rollback":    func(db *gorm.DB) { db.Rollback() },
			"PrepareStmt": func(db *gorm.DB) { db.Session(&gorm.Session{PrepareStmt: true}).Exec(insert, 3) },
		} {
			w.handle(db, op, func(db *gorm.DB, in Entry) error {
				err := db.Create(&in).Error
				try(db)
				return err
			})
			Fails(t, w.commit(t, op, 2, -30).Err, protocol.ErrRolledBack, op)
		}
		w.holds(t, 1)
		w.bank.Settles(0)
	})
}

func TestOwnTransactionOfGORMIsTheLastAgent(t *testing.T) {
	onEachDriver(t, func(t *testing.T, w world) {
		db, ctx := w.gorm(t), Context(t)
		submit := func(id, move int64) error {
			payment := protocol.Transaction{Branches: []protocol.Branch{w.bank.Move(move)}}
			if w.driver != "mysql" {
				return addAndPay(ctx, w.Client(), db, Entry{id, 30}, payment)
			}
			tx, err := w.db.BeginTx(ctx, nil)
			Succeeds(t, err)
			Succeeds(t, within(ctx, db, tx).Create(&Entry{id, 30}).Error)
			_, err = w.Client().SubmitWith(ctx, payment, mysql.LastAgent(tx, "ledger"))
			return err
		}
		Succeeds(t, submit(1, -30))
		Fails(t, submit(2, -5000), protocol.ErrRolledBack)
		w.holds(t, 1)
		w.bank.Settles(-30)
	})
}
