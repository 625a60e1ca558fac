package postgres

import (
	"context"
	"database/sql"
	"sync"
)

// A *sql.DB does not reveal how it connects, so the connections for finishing must come from the pool
// itself. They must not queue behind the pool's other users, who may be waiting for the locks of a
// prepared transaction. So the pool's limit is raised by one for each finishing connection, and the other
// users keep as many connections as they had.

// limit is a pool's limit of open connections: what its owner set, and what resources have added.
type limit struct{ own, added int }

// limits has the pools whose limits are raised. Several resources can share one.
var limits = struct {
	sync.Mutex
	of map[*sql.DB]limit
}{of: map[*sql.DB]limit{}}

// addToLimit changes what is added to a pool's limit, and gives the owner's. Zero is no limit.
func addToLimit(db *sql.DB, count int) (own int) {
	limits.Lock()
	defer limits.Unlock()
	l := limits.of[db]
	if now := db.Stats().MaxOpenConnections; now != l.own+l.added || l.own == 0 {
		l.own = now // The owner has set it since.
	}
	l.added += count
	if l.own > 0 && count != 0 {
		db.SetMaxOpenConns(l.own + l.added)
	}
	limits.of[db] = l
	if l.added == 0 {
		delete(limits.of, db)
	}
	return l.own
}

func ownLimit(db *sql.DB) int { return addToLimit(db, 0) }

// takeAboveLimit takes a connection without queueing. The limit stays one higher for it.
func takeAboveLimit(ctx context.Context, db *sql.DB) (*sql.Conn, error) {
	// The pool is over its limit if the place of a broken connection has gone to another user.
	stats := db.Stats()
	over := max(stats.OpenConnections-stats.MaxOpenConnections, 0)
	addToLimit(db, over+1)
	conn, err := db.Conn(ctx)
	if err != nil {
		over++
	}
	addToLimit(db, -over)
	return conn, err
}

// giveBack returns a connection from takeAboveLimit to the pool.
func giveBack(db *sql.DB, conn *sql.Conn) {
	addToLimit(db, -1)
	_ = conn.Close()
}
