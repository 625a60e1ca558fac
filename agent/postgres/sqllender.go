package postgres

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

const (
	finishingConns = 4
	// idleTime is how long an idle finishing connection is assumed to work, and how long a spare connection is kept.
	idleTime = time.Second
)

// sqlLender keeps connections of the caller's pool for finishing.
type sqlLender struct {
	db    *sql.DB
	slots sqlstore.Slots

	mu sync.Mutex
	// idle has the connection that was used last at its end.
	idle   []idleConn
	closed bool
}

type idleConn struct {
	conn  *sql.Conn
	since time.Time
}

func newSQLLender(db *sql.DB) *sqlLender {
	return &sqlLender{db: db, slots: make(sqlstore.Slots, finishingConns)}
}

func (l *sqlLender) lend(ctx context.Context, use func(link) error) error {
	conn, err := sqlstore.Acquire(ctx, 0, l.take)
	if err != nil {
		return err
	}
	defer l.slots.Give()
	// database/sql does not tell whether a connection is in a transaction.
	send, begun := sqlLink(conn), false
	err = use(func(ctx context.Context, queries ...query) error {
		begun = begun || strings.HasPrefix(queries[0].sql, beginCurrent.sql)
		err := send(ctx, queries...)
		begun = begun && (err != nil || queries[len(queries)-1].sql != commitWork.sql)
		return err
	})
	tidying, cancel := sqlstore.ForRollback(ctx)
	defer cancel()
	if begun && send(tidying, ask("ROLLBACK")) != nil || !begun && err != nil && conn.PingContext(tidying) != nil {
		l.discard(conn)
	} else {
		l.keep(conn)
	}
	return err
}

func (l *sqlLender) take(ctx context.Context) (*sql.Conn, error) {
	if err := l.slots.Take(ctx); err != nil {
		return nil, err
	}
	for {
		next := l.latest()
		if next.conn == nil {
			var err error
			if next.conn, err = takeAboveLimit(ctx, l.db); err != nil {
				l.slots.Give()
				return nil, err
			}
		}
		if time.Since(next.since) < idleTime {
			return next.conn, nil
		}
		err := next.conn.PingContext(ctx)
		if err == nil {
			return next.conn, nil
		}
		l.discard(next.conn)
		if ctx.Err() != nil || next.since.IsZero() && !errors.Is(err, driver.ErrBadConn) {
			l.slots.Give()
			return nil, err
		}
	}
}

func (l *sqlLender) latest() (last idleConn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if n := len(l.idle) - 1; n >= 0 {
		last, l.idle = l.idle[n], l.idle[:n]
	}
	return last
}

// keep also gives back the connections that have not been needed for a while.
func (l *sqlLender) keep(conn *sql.Conn) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idle = append(l.idle, idleConn{conn, time.Now()})
	l.trim()
}

func (l *sqlLender) trim() {
	for len(l.idle) > 0 && (l.closed || len(l.idle) > 1 && time.Since(l.idle[0].since) > idleTime) {
		giveBack(l.db, l.idle[0].conn)
		l.idle = l.idle[1:]
	}
}

func (l *sqlLender) discard(conn *sql.Conn) {
	addToLimit(l.db, -1)
	sqlstore.Discard(conn)
}

func (l *sqlLender) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.closed = true
	l.trim()
}
