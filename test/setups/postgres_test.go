package setups_test

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// withSideDoors makes a database that can notify in several ways, and whose table "remote" is the table
// "far" behind postgres_fdw.
func withSideDoors(t *testing.T) (store Store, dsn string) {
	dsn = dbtest.Database(t, dbtest.Postgres)
	address, err := url.Parse(dsn)
	Succeeds(t, err)
	store = NewStoreAt(t, Postgres, dsn)
	execute(t, store.DB, `CREATE TABLE far (v int); CREATE TABLE quiet (v int); CREATE TABLE loud (v int); CREATE TABLE ruled (v int);
		CREATE EXTENSION postgres_fdw;
		CREATE SERVER other FOREIGN DATA WRAPPER postgres_fdw `+
		`OPTIONS (host '127.0.0.1', port '`+address.Port()+`', dbname '`+address.Path[1:]+`');
		CREATE USER MAPPING FOR postgres SERVER other OPTIONS (user 'postgres');
		CREATE FOREIGN TABLE remote (v int) SERVER other OPTIONS (table_name 'far');
		CREATE FUNCTION "Tell"(v int) RETURNS int STABLE LANGUAGE sql AS 'SELECT pg_notify(''ch'', v::text); SELECT 1';
		CREATE FUNCTION relay(v int) RETURNS int LANGUAGE plpgsql AS 'BEGIN RETURN "Tell"(v); END';
		CREATE FUNCTION post(v int) RETURNS int LANGUAGE sql AS 'INSERT INTO remote VALUES (v) RETURNING v';
		CREATE FUNCTION total() RETURNS numeric LANGUAGE sql AS 'SELECT sum(balance) FROM accounts';
		CREATE FUNCTION ring() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN NOTIFY ch; RETURN NULL; END';
		CREATE TRIGGER each_row AFTER UPDATE ON quiet FOR EACH ROW EXECUTE FUNCTION ring();
		CREATE TRIGGER each_statement AFTER UPDATE ON loud EXECUTE FUNCTION ring();
		CREATE RULE instead AS ON INSERT TO ruled DO INSTEAD NOTIFY ch;
		CREATE VIEW telling AS SELECT relay(1);
		CREATE VIEW balances AS SELECT balance FROM accounts`)
	return store, dsn
}

func TestWorkThatLeavesNoRowIsNotTakenForARead(t *testing.T) {
	t.Parallel()
	statements := map[string]string{
		"notify": "SELECT pg_notify('ch', :v)", "function": "SELECT relay(:v)", "view": "SELECT * FROM telling",
		"trigger": "UPDATE loud SET v = :v", "rule": "INSERT INTO ruled VALUES (:v)",
		"foreign": "WITH i AS (INSERT INTO remote VALUES (:v) RETURNING v) SELECT v FROM i", "foreign_function": "SELECT post(:v)",
	}
	store, dsn := withSideDoors(t)
	env := NewUntraced(t, coordinator.Config{})
	writer := New(t, env, "writer")
	serveFile(t, env, Postgres, dsn, operations(statements))
	for op := range statements {
		t.Run(op, func(t *testing.T) {
			result := Got(env.Client().Commit(Context(t), op, call(op), writer.Move(1))).RolledBack(t, protocol.ReasonRefused)
			causes := map[bool]string{true: "remote is a foreign table", false: "NOTIFY"}
			says(t, result.Reason.Message, causes[strings.HasPrefix(op, "foreign")])
		})
	}
	writer.Settles(0)
	Equal(t, "rows behind the foreign table", number(t, store.DB, "SELECT count(*) FROM far"), 0)
}

func TestBranchThatIsKnownToHaveOnlyReadStillVotesReadOnly(t *testing.T) {
	t.Parallel()
	statements := map[string]string{
		"table": "SELECT count(*) FROM accounts WHERE balance > :v", "view": "SELECT * FROM balances", "function": "SELECT total()",
		"foreign": "SELECT * FROM remote", "no_rows": "UPDATE quiet SET v = :v", "loud_table": "SELECT * FROM loud, ruled",
	}
	_, dsn := withSideDoors(t)
	env := NewUntraced(t, coordinator.Config{})
	writer := New(t, env, "writer")
	serveFile(t, env, Postgres, dsn, operations(statements))
	for op := range statements {
		result := Got(env.Client().Commit(Context(t), op, call(op), writer.Move(1))).Is(t, protocol.Committed)
		Equal(t, op, result.Branches[0].State, protocol.StateReadOnly)
	}
}

func TestNotificationOfALastAgentGoesOutWithTheCommit(t *testing.T) {
	t.Parallel()
	_, dsn := withSideDoors(t)
	env, ctx := NewUntraced(t, coordinator.Config{}), Context(t)
	writer := New(t, env, "writer")
	serveFile(t, env, Postgres, dsn, operations(map[string]string{"notify": "SELECT pg_notify('ch', :v)"}))
	listener, err := pgx.Connect(ctx, dsn)
	Succeeds(t, err)
	defer func() { _ = listener.Close(ctx) }()
	_, err = listener.Exec(ctx, "LISTEN ch")
	Succeeds(t, err)
	(<-Submit(t, env, "t", protocol.Options{LastAgent: "db"}, call("notify"), writer.Move(1))).Is(t, protocol.Committed)
	heard, err := listener.WaitForNotification(ctx)
	Succeeds(t, err)
	Equal(t, "payload", heard.Payload, "30")
}

func TestStatementThatTheAgentCannotSeeIsNotTakenForARead(t *testing.T) {
	t.Parallel()
	pool := Pool(t, dbtest.Database(t, dbtest.Postgres))
	env := NewUntraced(t, coordinator.Config{})
	writer, db := New(t, env, "writer"), testenv.Agent(env, "db", postgres.New(pool))
	const notify = "SELECT pg_notify('ch', '')"
	for op, run := range map[string]func(context.Context, pgx.Tx) error{
		"conn": func(ctx context.Context, tx pgx.Tx) error {
			_, err := tx.Conn().Exec(ctx, notify)
			return err
		},
		"batch": func(ctx context.Context, tx pgx.Tx) error {
			var batch pgx.Batch
			batch.Queue(notify)
			return tx.SendBatch(ctx, &batch).Close()
		},
		"prepared": func(ctx context.Context, tx pgx.Tx) error {
			if _, err := tx.Prepare(ctx, "ring", notify); err != nil {
				return err
			}
			_, err := tx.Exec(ctx, "ring")
			return err
		},
	} {
		agent.Handle(db, op, func(ctx context.Context, tx pgx.Tx, _ map[string]int) (int, error) { return 0, run(ctx, tx) })
		Got(env.Client().Commit(Context(t), op, call(op), writer.Move(1))).RolledBack(t, protocol.ReasonRefused)
	}
}

func TestWriteThroughAForeignTableIsRefusedInOnePhaseToo(t *testing.T) {
	t.Parallel()
	store, dsn := withSideDoors(t)
	env, ctx := NewUntraced(t, coordinator.Config{}), Context(t)
	writer := New(t, env, "writer")
	serveFile(t, env, Postgres, dsn, operations(map[string]string{"post": "INSERT INTO remote VALUES (:v)"}))
	const cause = "remote is a foreign table"
	Fails(t, Got(env.Client().Commit(ctx, "last agent", call("post"))).Err, protocol.ErrRolledBack, cause)
	saga := protocol.Transaction{Steps: []protocol.Step{call("post").As("post")}}
	Fails(t, Got(env.Client().Submit(ctx, saga)).Err, protocol.ErrCompensated, cause)
	own, err := store.DB.BeginTx(ctx, nil)
	Succeeds(t, err)
	_, err = own.ExecContext(ctx, "INSERT INTO remote VALUES (1)")
	Succeeds(t, err)
	credit := protocol.Transaction{Branches: []protocol.Branch{writer.Move(1)}}
	_, err = env.Client().SubmitWith(ctx, credit, postgres.LastAgentSQL(own, "db"))
	Fails(t, err, protocol.ErrRolledBack, cause)
	Equal(t, "rows behind the foreign table", number(t, store.DB, "SELECT count(*) FROM far"), 0)
}

func TestAgentsWorkBehindPgBouncerInTransactionMode(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Private(t, dbtest.Postgres).PooledDatabase(t)
	outside := NewStoreAt(t, Postgres, dsn+"&default_query_exec_mode=exec")
	pool := Pool(t, dsn)
	env, ctx := NewUntraced(t, coordinator.Config{}), Context(t)
	b := New(t, env, "b")
	serveFile(t, env, Postgres, dsn, "operations:\n  add:\n    sql: UPDATE accounts SET balance = balance + :amount WHERE id = :account\n"+
		"    compensate: UPDATE accounts SET balance = balance - :amount WHERE id = :account\n    batch: true\n")
	agent.Handle(testenv.Agent(env, "go", postgres.New(pool)), "add", func(ctx context.Context, tx pgx.Tx, in Move) (int, error) {
		var batch pgx.Batch
		batch.Queue("UPDATE accounts SET balance = balance + $1 WHERE id = $2", in.Amount, in.Account)
		return 0, tx.SendBatch(ctx, &batch).Close()
	})
	var answers []<-chan Answer
	for i := range 80 {
		add := protocol.Call([]string{"db", "go"}[i%2], "add", Move{Account: 1 + i%Accounts, Amount: 1})
		take := protocol.Call("b", "move", Move{Account: 1 + i%Accounts, Amount: -1})
		answers = append(answers, Submit(t, env, fmt.Sprint("t", i), protocol.Options{}, add, take))
	}
	for _, answer := range answers {
		(<-answer).Is(t, protocol.Committed)
	}
	add := protocol.Call("db", "add", Move{Account: 1, Amount: 7})
	Got(env.Client().Submit(ctx, protocol.Transaction{Steps: []protocol.Step{add.As("add"), b.Move(-5000).As("refused")}})).
		Is(t, protocol.Compensated)
	steps := make([]protocol.Step, 40)
	for i := range steps {
		steps[i] = protocol.Call("db", "add", Move{Account: 1, Amount: 1}).As("")
		steps[i].After = []string{}
	}
	Got(env.Client().Saga(ctx, "", steps...)).Is(t, protocol.Completed)
	for range 3 {
		own, err := pool.Begin(ctx)
		Succeeds(t, err)
		Got(env.Client().SubmitWith(ctx, protocol.Transaction{Branches: []protocol.Branch{b.Move(1)}}, postgres.LastAgent(own, "go"))).
			Is(t, protocol.Committed)
	}
	Equal(t, "sum", number(t, outside.DB, "SELECT sum(balance) FROM accounts"), Accounts*Opening+80+40)
}

func TestAgentOnDatabaseSQLWorksBehindPgBouncerInTransactionMode(t *testing.T) {
	t.Parallel()
	store := NewStoreAt(t, PostgresSQL, dbtest.Private(t, dbtest.Postgres).PooledDatabase(t)+"&default_query_exec_mode=exec")
	store.DB.SetMaxOpenConns(3)
	env := NewUntraced(t, coordinator.Config{})
	a, b := store.Serve(env, "a", agent.Config{}), New(t, env, "b")
	var answers []<-chan Answer
	for i := range 40 {
		move := func(bank string, amount int64) protocol.Branch {
			return protocol.Call(bank, "move", Move{Account: 1 + i%Accounts, Amount: amount})
		}
		options := protocol.Options{LastAgent: protocol.NoLastAgent}
		answers = append(answers, Submit(t, env, fmt.Sprint("t", i), options, move("a", 1), move("b", -1)))
	}
	for _, answer := range answers {
		(<-answer).Is(t, protocol.Committed)
	}
	refused := protocol.Transaction{Steps: []protocol.Step{a.Move(7).As("add"), b.Move(-5000).As("refused")}}
	Got(env.Client().Submit(Context(t), refused)).Is(t, protocol.Compensated)
	// The bank counts the compensation in one of its accounts.
	Equal(t, "sum", number(t, store.DB, "SELECT sum(balance) FROM accounts"), Accounts*Opening+40+1)
}

func TestAgentNoticesThatPreparedTransactionsWereTurnedOn(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.PostgresWithoutPrepare)
	store := NewStoreAt(t, Postgres, server.Database(t))
	env := NewUntraced(t, coordinator.Config{Logger: Quiet})
	a, b := store.Serve(env, "a", agent.Config{}), New(t, env, "b")
	transfer := func() error {
		return (<-Submit(t, env, "", protocol.Options{LastAgent: protocol.NoLastAgent}, a.Move(-30), b.Move(30))).Err
	}
	Fails(t, transfer(), protocol.ErrInvalid, "cannot prepare")
	Succeeds(t, server.Restart(Context(t), "--max_prepared_transactions=10"))
	env.Eventually("a transfer commits", func() bool { return transfer() == nil })
	a.Settles(-30)
}

func TestMarkerTablesThatACrashWouldSpoilStopTheAgent(t *testing.T) {
	t.Parallel()
	for kind, spoil := range map[Kind]string{
		Postgres: "ALTER TABLE syncpoint_markers SET UNLOGGED", MariaDB: "ALTER TABLE syncpoint_watermarks ENGINE = MyISAM",
	} {
		dsn := dbtest.Database(t, dbtest.Kind(kind))
		store, env := NewStoreAt(t, kind, dsn), NewUntraced(t, coordinator.Config{})
		file := operations(map[string]string{"read": "SELECT 1"})
		serveFile(t, env, kind, dsn, file).stop()
		execute(t, store.DB, spoil)
		Fails(t, startFile(t, env, kind, dsn, file).turnedAway(t, env, "ALTER TABLE "+strings.Fields(spoil)[2]), resource.ErrIncompatible)
	}
}
