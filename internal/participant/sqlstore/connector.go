package sqlstore

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
)

// Pool opens a pool whose connections each run the setup statements first.
func Pool(base driver.Connector, setup ...string) *sql.DB {
	return sql.OpenDB(connector{Connector: base, setup: setup})
}

// SessionPool is a [Pool] for sessions, which begin and end transactions with
// statements of their own. BeginTx sends nothing on its connections: see [Scope].
func SessionPool(base driver.Connector, setup ...string) *sql.DB {
	return sql.OpenDB(connector{Connector: base, setup: setup, forSessions: true})
}

// Discard closes a connection instead of giving it back to its pool.
func Discard(conn *sql.Conn) {
	_ = conn.Raw(func(any) error { return driver.ErrBadConn })
}

// Retire has a connection from [SessionPool] closed when it is given back. It works until then.
func Retire(conn *sql.Conn) {
	_ = conn.Raw(func(raw any) error {
		raw.(*sessionConn).retired = true //nolint:forcetypeassert // SessionPool makes no other kind.
		return nil
	})
}

// Unwrap gives the driver's own connection for the argument of [sql.Conn.Raw] on a
// connection from [SessionPool].
func Unwrap(raw any) driver.Conn {
	return raw.(*sessionConn).fullConn //nolint:forcetypeassert // SessionPool makes no other kind.
}

// fullConn is what database/sql looks for in a connection.
type fullConn interface {
	driver.Conn
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.QueryerContext
	driver.Pinger
	driver.SessionResetter
	driver.Validator
}

type connector struct {
	driver.Connector
	setup       []string
	forSessions bool
}

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	opened, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	conn, ok := opened.(fullConn)
	if !ok {
		return nil, errors.Join(fmt.Errorf("%T lacks the methods that take a context", opened), opened.Close())
	}
	for _, statement := range c.setup {
		if _, err := conn.ExecContext(ctx, statement, nil); err != nil {
			return nil, errors.Join(fmt.Errorf("set up a connection: %w", err), conn.Close())
		}
	}
	if c.forSessions {
		return &sessionConn{fullConn: conn}, nil
	}
	return conn, nil
}

type sessionConn struct {
	fullConn
	retired bool
}

func (c *sessionConn) IsValid() bool { return !c.retired && c.fullConn.IsValid() }

func (*sessionConn) BeginTx(context.Context, driver.TxOptions) (driver.Tx, error) {
	return silentTx{}, nil
}

func (c *sessionConn) CheckNamedValue(value *driver.NamedValue) error {
	if checker, ok := c.fullConn.(driver.NamedValueChecker); ok {
		return checker.CheckNamedValue(value)
	}
	return driver.ErrSkip
}

type silentTx struct{}

func (silentTx) Commit() error   { return nil }
func (silentTx) Rollback() error { return nil }
