package postgres

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// step is one statement of a pipeline.
type step struct {
	sql     string
	args    [][]byte
	formats []int16
	// meaning translates the server's error for this statement.
	meaning func(error) error
}

func texts(values ...string) [][]byte {
	args := make([][]byte, len(values), len(values)+2)
	for i, value := range values {
		args[i] = []byte(value)
	}
	return args
}

// pipeline runs steps in one round trip, and returns the tag of the last. The server
// skips all that follows a step that fails.
//
// A [pgx.Batch] would spend another round trip on preparing PREPARE TRANSACTION,
// whose text is new each time, and would push useful statements out of its cache.
func pipeline(ctx context.Context, conn *pgx.Conn, named bool, steps ...step) (pgconn.CommandTag, error) {
	var batch pgconn.Batch
	for _, s := range steps {
		if !named || len(s.args) == 0 {
			batch.ExecParams(s.sql, s.args, nil, s.formats, nil)
			continue
		}
		prepared, err := conn.Prepare(ctx, s.sql, s.sql)
		if err != nil {
			return pgconn.CommandTag{}, s.meaning(err)
		}
		batch.ExecPrepared(prepared.Name, s.args, s.formats, nil)
	}

	results := conn.PgConn().ExecBatch(ctx, &batch)
	var tag pgconn.CommandTag
	done := 0
	for results.NextResult() {
		var err error
		if tag, err = results.ResultReader().Close(); err != nil {
			break
		}
		done++
	}
	err := results.Close()
	if err != nil && done < len(steps) {
		err = steps[done].meaning(err)
	}
	return tag, err
}
