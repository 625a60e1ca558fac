package postgres

import (
	"context"
	"database/sql"
	"slices"
)

// sqlLink sends its queries one by one. It follows each that commits with a look at the standbys.
func sqlLink(conn SQLTx) link {
	return func(ctx context.Context, queries ...query) error {
		for _, q := range queries {
			run := runSQL
			if q.waitsIf != "" {
				run = commitAndConfirm
			}
			if err := run(ctx, conn, q); err != nil {
				return err
			}
		}
		return nil
	}
}

func runSQL(ctx context.Context, conn SQLTx, q query) error {
	if q.targets == nil {
		result, err := conn.ExecContext(ctx, q.sql, q.args...)
		if err == nil && q.count != nil {
			*q.count, err = result.RowsAffected()
		}
		return err
	}
	rows, err := conn.QueryContext(ctx, q.sql, q.args...)
	if err != nil {
		return err
	}
	defer func() { _ = rows.Close() }()
	for rows.Next() {
		targets := slices.Clone(q.targets())
		for i, target := range targets {
			if target == nil {
				targets[i] = new(sql.RawBytes)
			}
		}
		if err := rows.Scan(targets...); err != nil {
			return err
		}
	}
	return rows.Err()
}

// query gives the step for a link. Its arguments are texts, except those in the binary format.
func (s step) query() query {
	args := make([]any, len(s.args))
	for i, arg := range s.args {
		args[i] = string(arg)
		if i < len(s.formats) && s.formats[i] == 1 {
			args[i] = arg
		}
	}
	return ask(s.sql, args...)
}
