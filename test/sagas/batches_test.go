package sagas_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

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

// job is a step that adds a row to the table done, and then runs a statement or does what a word says.
type job struct {
	N    int    `json:"n"`
	Then string `json:"then,omitempty"`
}

type sharedWorld struct {
	*testenv.Env
	t  *testing.T
	db *sql.DB
}

func onEachDriver(t *testing.T, schema string, test func(w sharedWorld)) {
	t.Parallel()
	for _, driver := range []string{"pgx", "database-sql"} {
		t.Run(driver, func(t *testing.T) {
			t.Parallel()
			dsn := dbtest.Database(t, dbtest.Postgres)
			open := func() *sql.DB {
				db, err := sql.Open("pgx", dsn)
				Succeeds(t, err)
				t.Cleanup(func() { _ = db.Close() })
				return db
			}
			w := sharedWorld{t: t, db: open()}
			_, err := w.db.ExecContext(t.Context(), "CREATE TABLE done (n int, tx xid8, tenant text);"+schema)
			Succeeds(t, err)
			own := open()
			w.Env = testenv.NewWith(t, coordinator.Config{Logger: Quiet, LinkTimeout: 3 * time.Second})
			if driver == "pgx" {
				serveJobs(w, postgres.New(Pool(t, dsn)), execOnPgx)
			} else {
				serveJobs(w, postgres.NewSQL(own), func(ctx context.Context, tx postgres.SQLTx, text string) error {
					_, err := tx.ExecContext(ctx, text)
					return err
				})
			}
			test(w)
		})
	}
}

// execOnPgx sends a COMMIT as a query. Exec would refuse it, and the batch's own guard would go untested.
func execOnPgx(ctx context.Context, tx pgx.Tx, text string) error {
	if !strings.Contains(text, "COMMIT") {
		_, err := tx.Exec(ctx, text)
		return err
	}
	rows, err := tx.Query(ctx, text, pgx.QueryExecModeSimpleProtocol)
	if err != nil {
		return err
	}
	rows.Close()
	return rows.Err()
}

func serveJobs[Tx any](w sharedWorld, res resource.Resource[Tx], exec func(context.Context, Tx, string) error) {
	db := testenv.AgentWith(w.Env, "db", res, agent.Config{RefuseOnConstraint: true})
	agent.Handle(db, "job", func(ctx context.Context, tx Tx, in job) (int, error) {
		err := exec(ctx, tx, fmt.Sprintf("INSERT INTO done VALUES (%d, pg_current_xact_id(), current_setting('app.tenant', true))", in.N))
		switch {
		case err != nil || in.Then == "":
		case in.Then == "refuse":
			err = agent.Refuse("no")
		case in.Then == "fail":
			err = errors.New("it fails")
		case in.Then == "panic":
			panic("it panics")
		case in.Then == "swallow":
			_ = exec(ctx, tx, "SELECT 1/0")
		default:
			err = exec(ctx, tx, in.Then)
		}
		return in.N, err
	}).Batch()
}

// atOnce runs 60 steps that all leave the coordinator together, of which every tenth does something further. It gives
// the states of those, and checks that each other step has completed, with its own result, and has one row.
func (w sharedWorld) atOnce(then ...string) string {
	w.t.Helper()
	const count = 60
	w.Participant("db").Stop()
	for n := range count {
		in := job{N: n}
		if n%10 == 5 {
			in.Then = then[n/10%len(then)]
		}
		step := quickly(protocol.Call("db", "job", in).As("job"), 2)
		step.NoCompensation = true
		_, err := w.Client().Start(Context(w.t), protocol.Transaction{ID: fmt.Sprint(n), Steps: []protocol.Step{step}})
		Succeeds(w.t, err)
	}
	w.Participant("db").Restart()
	var states []string
	for n := range count {
		step := w.Finished(fmt.Sprint(n)).Steps[0]
		if n%10 == 5 {
			states = append(states, string(step.State))
		} else if step.State != protocol.StateCompleted || step.Failures > 0 || string(step.Result) != fmt.Sprint(n) {
			w.t.Errorf("step %d is %+v", n, step)
		}
	}
	Equal(w.t, "the rows of the other steps", w.text("SELECT count(*) || ' ' || count(DISTINCT n) FROM done WHERE n % 10 <> 5"), "54 54")
	Equal(w.t, "some have shared a transaction", w.text("SELECT count(DISTINCT tx::text) < count(*) FROM done"), "true")
	return strings.Join(states[:len(then)], " ")
}

func (w sharedWorld) text(query string) (text string) {
	w.t.Helper()
	Succeeds(w.t, w.db.QueryRowContext(w.t.Context(), query).Scan(&text))
	return text
}

func TestRefusalsErrorsAndPanicsInABatchChangeNoOtherStep(t *testing.T) {
	onEachDriver(t, "", func(w sharedWorld) {
		Equal(w.t, "states", w.atOnce("refuse", "fail", "panic", "swallow", "SELECT 1/0"), "refused skipped skipped refused skipped")
		Equal(w.t, "their rows", w.text("SELECT count(*) FROM done WHERE n % 10 = 5"), "0")
	})
}

func TestDeferredConstraintIsCheckedForEachStepOfABatch(t *testing.T) {
	const schema = "CREATE TABLE parent (id int PRIMARY KEY); " +
		"CREATE TABLE child (parent int REFERENCES parent DEFERRABLE INITIALLY DEFERRED)"
	onEachDriver(t, schema, func(w sharedWorld) {
		// The second would hide that the first has broken it. The third needs it to be deferred still.
		Equal(w.t, "states", w.atOnce("INSERT INTO child VALUES (0)", "DELETE FROM child WHERE parent = 0",
			"INSERT INTO child VALUES (1); INSERT INTO parent VALUES (1) ON CONFLICT DO NOTHING"), "refused completed completed")
	})
}

func TestSettingOfOneStepReachesNoOtherInItsBatch(t *testing.T) {
	onEachDriver(t, "", func(w sharedWorld) {
		Equal(w.t, "states", w.atOnce("SET LOCAL app.tenant = 'a'", "SELECT set_config('app.tenant', 'b', true)"), "completed completed")
		Equal(w.t, "rows with a tenant", w.text("SELECT count(*) FROM done WHERE tenant <> ''"), "0")
	})
}

func TestStepThatEndsTheTransactionNeitherDoublesNorLosesTheOthers(t *testing.T) {
	onEachDriver(t, "", func(w sharedWorld) {
		w.atOnce("SELECT 1; COMMIT", "SELECT 1; ROLLBACK AND CHAIN", "SELECT 1; COMMIT AND CHAIN")
	})
}

func TestStepThatWaitsForALockOrIsSlowHoldsUpNoOtherForLong(t *testing.T) {
	onEachDriver(t, "CREATE TABLE hot AS SELECT 0 AS n", func(w sharedWorld) {
		holder, err := w.db.BeginTx(w.t.Context(), nil)
		Succeeds(w.t, err)
		_, err = holder.ExecContext(w.t.Context(), "UPDATE hot SET n = 1")
		Succeeds(w.t, err)
		var releasing sync.WaitGroup
		releasing.Go(func() {
			w.Eventually("the others are done", func() bool { return w.text("SELECT count(*) FROM done WHERE n % 10 <> 5") == "54" })
			_ = holder.Rollback()
		})
		w.atOnce("UPDATE hot SET n = n + 1", "SELECT pg_sleep(0.6)", "SELECT 1")
		releasing.Wait()
	})
}

func TestStepsThatShareACommitTakeEffectOnceAfterACrash(t *testing.T) {
	for _, point := range []testenv.Point{testenv.BeforeCommit, testenv.AfterCommit} {
		t.Run(string(point), func(t *testing.T) {
			onEach(t, func(t *testing.T, env *testenv.Env, bank *Bank) {
				reached, release := bank.Hold("batched")
				var answers []<-chan Answer
				for n := range 20 {
					answers = append(answers, Go(func() (protocol.Result, error) {
						return env.Client().Saga(Context(t), fmt.Sprint(n), bank.Call("batched", 1).As("add"))
					}))
				}
				Reaches(t, reached)
				crashed := bank.Participant().CrashAt(point)
				release()
				Reaches(t, crashed)
				bank.Participant().Restart()
				for _, answer := range answers {
					(<-answer).Is(t, protocol.Completed)
				}
				bank.Settles(20)
			})
		})
	}
}
