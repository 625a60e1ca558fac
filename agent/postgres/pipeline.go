package postgres

import (
	"cmp"
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgproto3"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// step is one statement of a pipeline.
type step struct {
	sql     string
	args    [][]byte
	formats []int16
	// once reports that the statement is not worth keeping as a prepared statement.
	once bool
	// after reports that the step follows the step whose command tag the pipeline returns.
	after bool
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
// It reads the server's messages itself, as pgx passes the warning of a cancelled wait for
// the standby only to the handler of the caller's pool. A [pgx.Batch] would also spend
// another round trip on preparing PREPARE TRANSACTION, whose text is new each time.
func pipeline(ctx context.Context, conn *pgx.Conn, named bool, steps ...step) (tag string, err error) {
	names := make([]string, len(steps))
	for i, s := range steps {
		if named && !s.once {
			prepared, err := conn.Prepare(ctx, s.sql, s.sql)
			if err != nil {
				return "", s.meaning(err)
			}
			names[i] = prepared.Name
		}
	}
	if err := ctx.Err(); err != nil {
		return "", err
	}
	raw := conn.PgConn()
	frontend := raw.Frontend()
	for i, s := range steps {
		if names[i] == "" {
			frontend.SendParse(&pgproto3.Parse{Query: s.sql})
		}
		frontend.SendBind(&pgproto3.Bind{PreparedStatement: names[i], ParameterFormatCodes: s.formats, Parameters: s.args})
		frontend.SendExecute(&pgproto3.Execute{})
	}
	frontend.SendSync(&pgproto3.Sync{})

	stop := context.AfterFunc(ctx, func() {
		_ = raw.Conn().Close()
		// A backend that waits for a standby would otherwise keep its slot until that is back.
		cancelling, cancel := sqlstore.ForRollback(ctx)
		defer cancel()
		_ = raw.CancelRequest(cancelling)
	})
	broken := frontend.Flush()
	if broken == nil {
		tag, err, broken = receive(raw, steps)
	}
	if !stop() || broken != nil {
		_ = raw.Close(ctx)
	}
	if broken != nil {
		return "", fmt.Errorf("no answer from PostgreSQL: %w", cmp.Or(context.Cause(ctx), broken))
	}
	return tag, err
}

// receive reads the answers to the steps. Broken says that it did not reach their end.
func receive(conn *pgconn.PgConn, steps []step) (tag string, failure, broken error) {
	for done := 0; ; {
		message, err := conn.ReceiveMessage(context.Background())
		switch message := message.(type) {
		case nil:
			return "", nil, err
		case *pgproto3.CommandComplete:
			if !steps[min(done, len(steps)-1)].after {
				tag = string(message.CommandTag)
			}
			done++
		case *pgproto3.ErrorResponse:
			failure = cmp.Or(failure, steps[min(done, len(steps)-1)].meaning(pgconn.ErrorResponseToPgError(message)))
		case *pgproto3.NoticeResponse:
			if message.Routine == standbyWait {
				failure = errUnreplicated
			}
		case *pgproto3.ReadyForQuery:
			return tag, failure, nil
		}
	}
}
