package postgres

import (
	"cmp"
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// pgxLink sends its queries in one round trip.
func pgxLink(conn *pgx.Conn) link {
	return func(ctx context.Context, queries ...query) error {
		if q := queries[0]; len(queries) == 1 && q.targets == nil && q.count == nil {
			// A batch would prepare it, though its text may be new each time, or have several statements.
			_, err := conn.Exec(ctx, q.sql, q.args...)
			return err
		}
		var batch pgx.Batch
		enqueue(&batch, queries)
		return conn.SendBatch(ctx, &batch).Close()
	}
}

func enqueue(batch *pgx.Batch, queries []query) {
	for _, q := range queries {
		switch queued := batch.Queue(q.sql, q.args...); {
		case q.targets != nil:
			queued.Query(func(rows pgx.Rows) error {
				for rows.Next() {
					if err := rows.Scan(q.targets()...); err != nil {
						return err
					}
				}
				return rows.Err()
			})
		case q.count != nil:
			queued.Exec(func(tag pgconn.CommandTag) error {
				*q.count = tag.RowsAffected()
				return nil
			})
		}
	}
}

// pgxLender lends from a pool of the resource's own, which notes cancelled waits.
type pgxLender struct{ pool *pgxpool.Pool }

func (l pgxLender) lend(ctx context.Context, use func(link) error) error {
	conn, err := sqlstore.Acquire(ctx, 0, l.pool.Acquire)
	if err != nil {
		return err
	}
	defer release(ctx, conn)
	err = use(pgxLink(conn.Conn()))
	return cmp.Or(cancelledWait(conn.Conn().PgConn()), err)
}

func (l pgxLender) close() { l.pool.Close() }
