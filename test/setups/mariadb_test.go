package setups_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func preparedAt(t *testing.T, store Store) int {
	names, err := sqlstore.Collect(Context(t), store.DB, func(name *string) []any {
		return []any{new(int), new(int), new(int), name}
	}, "XA RECOVER")
	if err != nil {
		return -1
	}
	return len(names)
}

func TestTableBinaryLogAndCallersAgreeAfterKills(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.MariaDB, dbtest.BinaryLog...)
	dsn := server.Database(t)
	store := NewStoreAt(t, MariaDB, dsn)
	execute(t, store.DB, "CREATE TABLE ledger (n INT)", "CREATE PROCEDURE post(n INT) INSERT INTO ledger VALUES (n)")
	env := NewUntraced(t, coordinator.Config{Logger: Quiet})
	serveFile(t, env, MariaDB, dsn, operations(map[string]string{"insert": "INSERT INTO ledger VALUES (:n)", "call": "CALL post(:n)"}))

	var next, ended atomic.Int64
	var stopping atomic.Bool
	var mu sync.Mutex
	var told []string
	var callers sync.WaitGroup
	for range 16 {
		callers.Go(func() {
			for !stopping.Load() {
				// Steps and last agents, each in a plain transaction and in XA.
				n := next.Add(1)
				post := protocol.Call("db", []string{"insert", "call"}[n/2%2], map[string]int64{"n": n})
				work := protocol.Transaction{Branches: []protocol.Branch{post}}
				if n%2 == 0 {
					work = protocol.Transaction{
						Steps: []protocol.Step{{Name: "post", Agent: post.Agent, Op: post.Op, Args: post.Args, Pivot: true}},
					}
				}
				result, err := env.Client().Submit(Context(t), work)
				if result.Outcome == protocol.Unknown {
					t.Errorf("row %d hangs", n)
					return
				}
				mu.Lock()
				if ended.Add(1); err == nil {
					told = append(told, strconv.FormatInt(n, 10))
				}
				mu.Unlock()
			}
		})
	}
	for range 5 {
		before := ended.Load()
		env.Eventually("the callers are at work", func() bool { return ended.Load() > before+60 })
		Succeeds(t, server.Restart(Context(t)))
	}
	stopping.Store(true)
	callers.Wait()

	env.Eventually("nothing is prepared", func() bool { return preparedAt(t, store) == 0 })
	rows, err := sqlstore.Collect(Context(t), store.DB, func(n *string) []any { return []any{n} }, "SELECT n FROM ledger")
	Succeeds(t, err)
	log, err := server.ReadLog(Context(t), "ledger")
	Succeeds(t, err)
	for name, list := range map[string][]string{"table": rows, "binary log": log.Inserted} {
		if !slices.Equal(slices.Sorted(slices.Values(list)), slices.Sorted(slices.Values(told))) {
			t.Errorf("the %s has %d rows, which are not the %d that callers were told of", name, len(list), len(told))
		}
	}
}

// The branches are made by hand, as an agent with the older holder's name left them after a crash.
func TestOnePhaseWorkThatAnOlderAgentLeftPreparedIsCommitted(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.MariaDB)
	store, env := NewStoreAt(t, MariaDB, dsn), NewUntraced(t, coordinator.Config{Logger: Quiet})
	a := store.Serve(env, "a", agent.Config{})
	a.Participant().Stop()
	var database string
	Succeeds(t, store.DB.QueryRowContext(Context(t), "SELECT DATABASE()").Scan(&database))
	const journal, attempt = "0123456789abcdef", "01900000-0000-7000-8000-000000000000"
	for account, branch := range []struct{ name, state, detail string }{
		{"0", "committed", ""}, {"s0", "committed", `{"results":[1]}`}, {"1", "committed", "{}"},
	} {
		xid := fmt.Sprintf("'syncpoint:%s:%s', '%s:0:%s'", sqlstore.Digest(database, "syncpoint.a"), attempt, journal, branch.name)
		conn, err := store.DB.Conn(Context(t))
		Succeeds(t, err)
		for _, statement := range []string{
			"XA START " + xid, fmt.Sprintf("UPDATE accounts SET balance = balance + 30 WHERE id = %d", account+1),
			fmt.Sprintf("INSERT INTO syncpoint_markers VALUES ('syncpoint.a', '%s', 0, '%s', '%s', '%s', 'syncpoint:gone', 'null', '%s')",
				journal, attempt, branch.name, branch.state, branch.detail),
			"XA END " + xid, "XA PREPARE " + xid,
		} {
			_, err := conn.ExecContext(Context(t), statement)
			Succeeds(t, err)
		}
		sqlstore.Discard(conn)
	}
	a.Participant().Restart()
	env.Eventually("the step and the last agent have committed", func() bool { return a.Change(2)+a.Change(3) == 60 })
	Equal(t, "branches in doubt", a.Held(), 1)
	Equal(t, "change of the two-phase branch", a.Change(1), 0)
}

func TestWriteToATableWithoutTransactionsIsRefusedBeforeItRuns(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.MariaDB)
	store := NewStoreAt(t, MariaDB, dsn)
	for _, engine := range []string{"MyISAM", "Aria", "MEMORY"} {
		create := fmt.Sprintf("CREATE TABLE t_%s (bal INT) ENGINE = %s", engine,
			strings.Replace(engine, "Aria", dbtest.MariaDBOrMySQL("Aria", "MyISAM"), 1))
		execute(t, store.DB, create, "INSERT INTO t_"+engine+" VALUES (100)")
	}
	execute(t, store.DB, "CREATE VIEW shown AS SELECT bal FROM t_MyISAM", "CREATE TABLE audited (v INT)",
		"CREATE TRIGGER audit AFTER INSERT ON audited FOR EACH ROW UPDATE t_MyISAM SET bal = bal - NEW.v",
		"CREATE PROCEDURE take(v INT) BEGIN DO 1; UPDATE t_MyISAM SET bal = bal - v; END",
		"CREATE FUNCTION taken(v INT) RETURNS INT BEGIN CALL take(v); RETURN 1; END",
		"CREATE PROCEDURE masked() BEGIN CREATE TEMPORARY TABLE scratch (v INT); CALL hidden('t_MyISAM'); END",
		"CREATE PROCEDURE hidden(name TEXT) "+dbtest.MariaDBOrMySQL("EXECUTE IMMEDIATE CONCAT('UPDATE ', name, ' SET bal = bal + 1')",
			"BEGIN SET @text = CONCAT('UPDATE ', name, ' SET bal = bal + 1'); PREPARE s FROM @text; EXECUTE s; END"))
	refused := map[string]string{
		"MyISAM": "UPDATE t_MyISAM SET bal = bal - :v",
		"Aria":   "INSERT IGNORE INTO `t_Aria` VALUES (:v)",
		"MEMORY": "DELETE FROM t_MEMORY WHERE bal > :v",
		"join":   "UPDATE accounts a JOIN t_MyISAM m ON a.id = 1 SET m.bal = :v", "view": "UPDATE shown SET bal = :v",
		"trigger": "INSERT INTO audited VALUES (:v)", "procedure": "CALL take(:v)", "function": "SELECT taken(:v)",
	}
	env := NewUntraced(t, coordinator.Config{})
	b := New(t, env, "b")
	serveFile(t, env, MariaDB, dsn+dbtest.TemporaryTablesInXA(), operations(refused)+
		"  read: {sql: 'UPDATE accounts SET balance = balance + (SELECT bal FROM t_MyISAM) + "+
		"(SELECT MAX(bal) FROM t_Aria) WHERE id = 1'}\n"+
		"  hidden: {sql: 'CALL hidden(:name)'}\n  masked: {sql: CALL masked()}\n"+
		"  scratch: {sql: [CREATE TEMPORARY TABLE scratch (v INT) ENGINE = MEMORY, INSERT INTO scratch VALUES (1)]}\n")
	for op := range refused {
		table := "t_MyISAM"
		if op == "Aria" || op == "MEMORY" {
			table = "t_" + op
		}
		Fails(t, Got(env.Client().Commit(Context(t), op, call(op), b.Move(1))).Err, protocol.ErrRolledBack, table, "InnoDB")
		saga := protocol.Transaction{Steps: []protocol.Step{call(op).As("step")}}
		Fails(t, Got(env.Client().Submit(Context(t), saga)).Err, protocol.ErrCompensated, table)
	}
	const sum = "SELECT SUM(bal) FROM (SELECT * FROM t_MyISAM UNION ALL SELECT * FROM t_Aria UNION ALL SELECT * FROM t_MEMORY) t"
	Equal(t, "the tables' sum", number(t, store.DB, sum), 300)
	Got(env.Client().Commit(Context(t), "read", call("read"), b.Move(1))).Is(t, protocol.Committed)
	for _, table := range []string{"t_MyISAM", "t_Aria"} {
		hidden := protocol.Call("db", "hidden", map[string]string{"name": table})
		Fails(t, Got(env.Client().Commit(Context(t), table, hidden, b.Move(1))).Err, protocol.ErrRolledBack, "stays: undo it by hand")
	}
	Fails(t, Got(env.Client().Commit(Context(t), "masked", call("masked"), b.Move(1))).Err, protocol.ErrRolledBack,
		"stays: undo it by hand")
	Got(env.Client().Commit(Context(t), "scratch", call("scratch"), b.Move(1))).Is(t, protocol.Committed)
}

func TestStatementThatWouldEndAStepsTransactionCommitsNothing(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.MariaDB)
	store, env := NewStoreAt(t, MariaDB, dsn), NewUntraced(t, coordinator.Config{Logger: Quiet})
	execute(t, store.DB, "CREATE PROCEDURE commits() COMMIT")
	res, err := mysql.Open(dsn + "?multiStatements=true")
	Succeeds(t, err)
	db := testenv.Agent(env, "db", res)
	for i, ending := range []string{
		"COMMIT", "CALL commits()", "CREATE TABLE more (v INT)", "SET autocommit = 1", "/*! COMMIT */", "DO 1; COMMIT", "BEGIN",
	} {
		agent.Handle(db, fmt.Sprint("op", i), func(ctx context.Context, tx mysql.Tx, _ map[string]int) (int, error) {
			_, _ = tx.ExecContext(ctx, "UPDATE accounts SET balance = 0")
			_, _ = tx.ExecContext(ctx, ending)
			return 0, agent.Refuse("no")
		})
		Got(env.Client().Commit(Context(t), "", call(fmt.Sprint("op", i)))).RolledBack(t, protocol.ReasonRefused)
		Equal(t, "the sum after "+ending, number(t, store.DB, "SELECT SUM(balance) FROM accounts"), Accounts*Opening)
	}
}

func TestBinaryLogOfStatementsStopsTheAgent(t *testing.T) {
	t.Parallel()
	server := dbtest.Private(t, dbtest.MariaDB, slices.Concat(dbtest.BinaryLog, []string{"--binlog-format=STATEMENT"})...)
	env := NewUntraced(t, coordinator.Config{})
	_ = startFile(t, env, MariaDB, server.Database(t), operations(map[string]string{"read": "SELECT 1"})).
		turnedAway(t, env, "binlog_format", "ROW")
}

// MariaDB stands in for MySQL, by giving its version.
func TestMySQLWhoseXAIsNotCrashSafeDoesNotPrepare(t *testing.T) {
	t.Parallel()
	dbtest.NotOnMySQL(t, "it cannot give another version than its own")
	server := dbtest.Private(t, dbtest.MariaDB, slices.Concat(dbtest.BinaryLog, []string{"--version=8.0.29"})...)
	store := NewStoreAt(t, MariaDB, server.Database(t))
	env := NewUntraced(t, coordinator.Config{Logger: Quiet})
	a, b := store.Serve(env, "a", agent.Config{}), New(t, env, "b")
	prepared := func() error {
		return (<-Submit(t, env, "", protocol.Options{LastAgent: protocol.NoLastAgent}, a.Move(-30), b.Move(30))).Err
	}
	Fails(t, prepared(), protocol.ErrInvalid, "cannot prepare")
	result := Got(env.Client().Commit(Context(t), "", a.Move(-30), b.Move(30))).Is(t, protocol.Committed)
	Equal(t, "it is the last agent", result.Branches[0].LastAgent, true)
	Succeeds(t, server.Restart(Context(t), "--version=8.0.30"))
	env.Eventually("it prepares", func() bool { return prepared() == nil })
	a.Settles(-60)
}
