package libraries_test

import (
	"database/sql"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	_ "github.com/lib/pq"
	"go.uber.org/goleak"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/mysql"
	"github.com/syncpoint-go/syncpoint/agent/postgres"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/sqltest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestMain(m *testing.M) {
	// Nothing stops the goroutine of GORM's statement cache.
	dbtest.Main(m, goleak.IgnoreTopFunction("gorm.io/gorm/internal/lru.NewLRU[...].func1"))
}

func TestLibPQ(t *testing.T) {
	t.Parallel()
	sqltest.Run(t, sqltest.Driver{Name: "postgres"})
}

// Entry is a row of the table entries.
type Entry struct {
	ID    int64
	Cents int64
}

// world has the agent "ledger" on a database, and the bank "bank" in memory.
type world struct {
	*testenv.Env
	driver string
	db     *sql.DB
	ledger *agent.Agent[postgres.SQLTx]
	bank   *Bank
}

func onEachDriver(t *testing.T, test func(*testing.T, world)) {
	t.Parallel()
	for driver, kind := range map[string]dbtest.Kind{"pgx": dbtest.Postgres, "postgres": dbtest.Postgres, "mysql": dbtest.MariaDB} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			dsn := dbtest.Database(t, kind)
			db, err := sql.Open(driver, dsn)
			Succeeds(t, err)
			t.Cleanup(func() { _ = db.Close() })
			schema, err := os.ReadFile("sqlc/schema.sql")
			Succeeds(t, err)
			_, err = db.ExecContext(t.Context(), string(schema))
			Succeeds(t, err)
			var res resource.Resource[postgres.SQLTx] = postgres.NewSQL(db)
			if kind == dbtest.MariaDB {
				res, err = mysql.Open(dsn)
				Succeeds(t, err)
			}
			env := testenv.New(t)
			ledger := testenv.AgentWith(env, "ledger", res, agent.Config{RefuseOnConstraint: true})
			test(t, world{env, driver, db, ledger, New(t, env, "bank")})
		})
	}
}

// commit prepares both an operation of the ledger and a move at the bank.
func (w world) commit(t *testing.T, op string, id, move int64) Answer {
	options := protocol.Options{LastAgent: protocol.NoLastAgent}
	return <-Submit(t, w.Env, "", options, protocol.Call("ledger", op, Entry{id, 30}), w.bank.Move(move))
}

// holds checks the ids of the committed entries.
func (w world) holds(t *testing.T, want ...int64) {
	t.Helper()
	rows, err := w.db.QueryContext(Context(t), "SELECT id FROM entries ORDER BY id")
	Succeeds(t, err)
	defer func() { _ = rows.Close() }()
	var got []int64
	for rows.Next() {
		got = append(got, 0)
		Succeeds(t, rows.Scan(&got[len(got)-1]))
	}
	Succeeds(t, rows.Err())
	Equal(t, "entries", fmt.Sprint(got), fmt.Sprint(want))
}

// takesPart puts one library's handlers through a commit, a rollback, a refusal and two sagas. The
// first adds an entry and gives all that there are then, and the second removes it.
func takesPart[Out any](
	t *testing.T, w world, add agent.Handler[postgres.SQLTx, Entry, Out], remove agent.FollowUp[postgres.SQLTx, Entry, Out],
) {
	agent.Handle(w.ledger, "add", add).Compensate(remove)
	result := w.commit(t, "add", 1, -30).Is(t, protocol.Committed)
	Equal(t, "what the handler read", string(result.Branches[0].Results[0]), `[{"ID":1,"Cents":30}]`)
	w.commit(t, "add", 2, -5000).RolledBack(t, protocol.ReasonRefused)
	w.commit(t, "add", 1, -30).RolledBack(t, protocol.ReasonRefused)

	saga := func(id, move int64) Answer {
		steps := []protocol.Step{protocol.Call("ledger", "add", Entry{id, 30}).As("add"), w.bank.Move(move).As("pay")}
		return Got(w.Client().Submit(Context(t), protocol.Transaction{Steps: steps}))
	}
	saga(3, -30).Is(t, protocol.Completed)
	saga(4, -5000).Is(t, protocol.Compensated)
	w.holds(t, 1, 3)
	w.bank.Settles(-60)
}

// The root module cannot compile these snippets, as it lacks their libraries.
func TestSnippetsInTheDocsAreTheCodeThatIsTested(t *testing.T) {
	page, err := os.ReadFile("../../../docs/databases.md")
	Succeeds(t, err)
	recipes, err := os.ReadFile("recipes_test.go")
	Succeeds(t, err)
	snippets := regexp.MustCompile("(?ms)^```golang\n(.*?)^```").FindAllStringSubmatch(string(page), -1)
	Equal(t, "snippets", len(snippets), 4)
	for _, snippet := range snippets {
		if !strings.Contains(string(recipes), snippet[1]) {
			t.Errorf("recipes_test.go does not have:\n%s", snippet[1])
		}
	}
}
