package doctor_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func examining(t *testing.T, env *testenv.Env) func() *doctor.Report {
	return func() *doctor.Report { return examine(t, env.URL(), time.Minute) }
}

func status(report *doctor.Report) int { return process.ExitStatus(report.Print(io.Discard, false)) }

func TestSilentShardsAndAnAbsentNATSExitWithThree(t *testing.T) {
	t.Parallel()
	env := testenv.NewWith(t, coordinator.Config{Shards: 2})
	want(t, examining(t, env)(), "agents", doctor.Warn, "none is registered")
	env.Coordinator().Crash()
	report := examine(t, env.URL(), brief)
	want(t, report, "coordinators", doctor.Fail, "shard 0, 1")
	banktest.Equal(t, "the status", status(report), process.ExitUnknown)
	env.StopNATS()
	want(t, examine(t, env.URL(), brief), "login", doctor.Fail, "start NATS")
}

func TestWorkInDoubtIsFoundOnceItIsOldAndThenAsDamage(t *testing.T) {
	t.Parallel()
	env, ctx := testenv.New(t), banktest.Context(t)
	a, b := banktest.New(t, env, "a"), banktest.New(t, env, "b")
	cut := b.Participant().CutAt(testenv.AfterCommit)
	answer := banktest.Submit(t, env, "pay", protocol.Options{LastAgent: "b"}, a.Move(-1), b.Move(1))
	banktest.Reaches(t, cut)
	report := eventually(t, examining(t, env), "agents", doctor.Warn, "offline: b")
	want(t, report, "in_doubt", doctor.Fail, "1 transaction in doubt", "pay", "coord force")
	banktest.Equal(t, "the status", status(report), 1)

	patient := &doctor.Report{}
	deployment := doctor.Deployment{Target: doctor.Target{URLs: env.URL(), Timeout: time.Minute}, OlderThan: time.Hour}
	banktest.Succeeds(t, patient.Deployment(ctx, deployment))
	banktest.Equal(t, "the status while it is young", status(patient), 0)

	_, err := env.Client().Operator("ann").Force(ctx, "pay", protocol.RolledBack)
	banktest.Succeeds(t, err)
	b.Participant().Heal()
	banktest.Reaches(t, answer)
	report = eventually(t, examining(t, env), "damage", doctor.Fail, "pay", "coord forget")
	banktest.Equal(t, "the status", status(report), process.ExitDamage)
}

func TestADecisionThatHasNotArrivedIsFound(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	a, b := banktest.New(t, env, "a"), banktest.New(t, env, "b")
	b.Participant().CrashAt(testenv.BeforeCommit)
	banktest.Reaches(t, banktest.Submit(t, env, "pay", protocol.Options{WaitForOutcome: protocol.WaitNo}, a.Move(-1), b.Move(1)))
	eventually(t, examining(t, env), "resync", doctor.Warn, "pay")
}

func TestAStuckSagaIsFound(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	a := banktest.New(t, env, "a")
	a.On("compensate", func(context.Context, banktest.Move) error { return errors.New("no way back") })
	take := a.Move(-1).As("take")
	take.Retry.Initial = protocol.Duration(time.Millisecond)
	_, err := env.Client().Start(t.Context(), protocol.Transaction{
		ID: "trip", Steps: []protocol.Step{take, a.Move(-banktest.Opening).As("more")},
	})
	banktest.Succeeds(t, err)
	eventually(t, examining(t, env), "stuck", doctor.Fail, "1 saga stuck: trip", "coord retry")
}

func TestARecordThatWasSetAsideIsFound(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	banktest.New(t, env, "a")
	banktest.Succeeds(t, env.Conn().Publish(subjects.Default.FromAgent("a", 0), []byte("no record")))
	eventually(t, examining(t, env), "set_aside", doctor.Warn, "read: 1", "syncpoint~unreadable")
}

func TestAJournalThatIsBehindWhatAnAgentHasSeenIsFound(t *testing.T) {
	t.Parallel()
	env := testenv.New(t)
	shards, err := env.Client().Status(banktest.Context(t))
	banktest.Succeeds(t, err)
	ahead, err := json.Marshal(protocol.Announcement{
		Version: protocol.Version, Replica: "r", Declaration: protocol.Declaration{Name: "a"},
		Seen: []protocol.Sighting{{Journal: shards[0].Journal, Position: protocol.Position{Epoch: "lost", Sequence: 1000}}},
	})
	banktest.Succeeds(t, err)
	eventually(t, func() *doctor.Report {
		banktest.Succeeds(t, env.Conn().Publish(subjects.Default.Announce("a"), ahead))
		return examining(t, env)()
	}, "journal", doctor.Fail, "shard 0", "accept-journal")
}
