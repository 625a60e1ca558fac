package failures_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestAgentThatIsDownFillsOnlyItsOwnShareOfAdmission(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{MaxUnfinished: 6, MaxPerAgent: 3, Logger: Quiet})
	a, down, ctx := New(t, env, "a"), New(t, env, "down"), Context(t)
	down.Participant().Stop()
	start := func(tx protocol.Transaction) error {
		_, err := env.Client().Start(ctx, tx)
		return err
	}
	// Each of these has a healthy partner, whose part ends at the timeout.
	impatient := protocol.Options{Timeout: protocol.Duration(200 * time.Millisecond), WaitForOutcome: protocol.WaitNo}
	for range 3 {
		(<-Submit(t, env, "", impatient, a.Move(-1), down.Move(1))).RolledBack(t, protocol.ReasonVoteTimeout)
	}
	twoPhase := protocol.Transaction{Branches: []protocol.Branch{down.Move(1)}}
	saga := protocol.Transaction{Steps: []protocol.Step{down.Move(1).As("")}}
	Fails(t, start(twoPhase), protocol.ErrBusy, `agent "down" has 3 unfinished`)
	env.Eventually("the partner is given work", func() bool { return Got(env.Client().Commit(ctx, "", a.Move(1))).Err == nil })
	Succeeds(t, errors.Join(start(saga), start(saga)))
	Fails(t, start(saga), protocol.ErrBusy, `agent "down" is away`)
	Got(env.Client().Saga(ctx, "", a.Move(1).As(""))).Is(t, protocol.Completed)

	down.Participant().Restart()
	env.Eventually("all that was admitted has finished", func() bool { return down.Change(1) == 2 })
	env.Eventually("work is admitted again", func() bool { return start(twoPhase) == nil })
}

func TestFullStoreRefusesNewWorkFinishesTheOldAndRecoversAfterTheRetentionTime(t *testing.T) {
	t.Parallel()
	const room = 4 << 20
	store := StartNATS(t, func(o *server.Options) { o.JetStreamMaxStore = room })
	env := testenv.NewAt(t, store.ClientURL(), coordinator.Config{MaxStoreBytes: room, Retention: 6 * time.Second})
	w, ctx := world{Env: env, a: New(t, env, "a"), b: New(t, env, "b")}, Context(t)
	echo := testenv.Agent(env, "echo", memory.New(memory.NewStore()))
	agent.Handle(echo, "echo", func(_ context.Context, _ *memory.Tx, in string) (string, error) { return in, nil })
	_, release := w.b.Hold("move")
	old := w.transfer(t, protocol.Options{})
	fill := func() error {
		_, err := env.Client().Commit(ctx, "", protocol.Call("echo", "echo", strings.Repeat("x", 50<<10)))
		return err
	}
	var err error
	for err == nil {
		err = fill()
	}
	Fails(t, err, protocol.ErrBusy, "kept for finishing")
	release()
	(<-old).Is(t, protocol.Committed)
	env.Eventually("there is room again", func() bool { return fill() == nil })
}

func TestStreamsShrinkAndIDsExpireAfterTheRetentionTime(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{Retention: 2 * time.Second})
	w, ctx := world{Env: env, a: New(t, env, "a"), b: New(t, env, "b")}, Context(t)
	// One that is unfinished outlives the trimming of all that was written about it.
	crashed := w.b.Participant().CrashAt(testenv.BeforeCommit)
	Submit(t, env, "unfinished", protocol.Options{}, w.a.Move(-30), w.b.Move(30))
	Reaches(t, crashed)
	const transactions = 100
	for i := range transactions {
		Got(env.Client().Commit(ctx, fmt.Sprint("t", i), w.a.Read())).Is(t, protocol.Committed)
	}
	js, err := natsjs.New(env.Conn())
	Succeeds(t, err)
	for _, name := range []string{subjects.Default.JournalStream(0), subjects.Default.AgentStream("a"), subjects.Default.EventStream()} {
		env.Eventually(name+" is trimmed", func() bool {
			stream, err := js.Stream(ctx, name)
			state := stream.CachedInfo().State
			return err == nil && (state.FirstSeq > 2*transactions || state.Msgs == 0)
		})
	}
	_, err = env.Client().Lookup(ctx, "t0")
	Fails(t, err, protocol.ErrNotFound)
	env.Coordinator().Crash()
	env.StartCoordinator()
	w.b.Participant().Restart()
	w.settles(t, 30)
}

func TestNamespacesKeepDeploymentsApartOnOneNATSAndOneDatabase(t *testing.T) {
	onEachDatabase(t, func(t *testing.T, kind Kind) {
		t.Parallel()
		store, url := NewStore(t, kind), StartNATS(t, nil).ClientURL()
		worlds := map[subjects.Namespace]world{}
		for _, namespace := range []subjects.Namespace{"blue", "green"} {
			env := testenv.NewAt(t, url, coordinator.Config{Namespace: namespace})
			worlds[namespace] = world{Env: env, a: New(t, env, "a"), b: store.Serve(env, "b", agent.Config{})}
		}
		blue, green := worlds["blue"], worlds["green"]
		_, release := blue.a.Hold("move")
		pending := blue.transfer(t, protocol.Options{})
		Until(t, blue.Env, "t", "has b's vote", func(r protocol.Result) bool { return Count(r, protocol.EventVote) == 1 })

		// Green's agent scans the same database at its start, and green uses the same id.
		green.b.Participant().Restart()
		Got(green.Client().Commit(Context(t), "t", green.a.Move(-1), protocol.Call("b", "move", Move{Account: 2, Amount: 1}))).
			Is(t, protocol.Committed)
		release()
		Equal(t, "blue's attempts", (<-pending).Is(t, protocol.Committed).Attempts, 1)
		Equal(t, "changes", [2]int64{blue.b.Change(1), blue.b.Change(2)}, [2]int64{30, 1})
	})
}

// serve runs a coordinator until it fails or is ready.
func serve(t *testing.T, url string, config coordinator.Config) error {
	t.Helper()
	conn, err := nats.Connect(url)
	Succeeds(t, err)
	defer conn.Close()
	config.Logger = Quiet
	service, err := coordinator.NewService(conn, config)
	Succeeds(t, err)
	ctx, cancel := context.WithCancel(Context(t))
	defer cancel()
	go func() {
		for ticker := time.Tick(time.Millisecond); ctx.Err() == nil && service.Ready() != nil; {
			<-ticker
		}
		cancel()
	}()
	return service.Run(ctx)
}

func refused(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("the error is %v, want one that says %q", err, want)
	}
}

func TestCoordinatorRefusesWhatItCannotServeSafely(t *testing.T) {
	t.Parallel()
	url := StartNATS(t, nil).ClientURL()
	Succeeds(t, serve(t, url, coordinator.Config{Shards: 2}))
	Succeeds(t, serve(t, url, coordinator.Config{}))
	refused(t, serve(t, url, coordinator.Config{Shards: 3}), "has 2 shards, not 3")
	refused(t, serve(t, url, coordinator.Config{Namespace: "other", Replicas: 3}), "needs a NATS cluster")
	refused(t, serve(t, StartNATS(t, func(o *server.Options) { o.MaxPayload = 64 << 10 }).ClientURL(), coordinator.Config{}), "max_payload")

	conn, err := nats.Connect(url)
	Succeeds(t, err)
	defer conn.Close()
	_, err = conn.RequestMsg(&nats.Msg{Subject: subjects.Default.Journal(1), Header: nats.Header{"Syncpoint-Version": {"2"}}}, time.Minute)
	Succeeds(t, err)
	refused(t, serve(t, url, coordinator.Config{}), `has format version "2"`)
}

func TestCoordinatorStartsOnWeakSyncOnlyIfTheRiskIsAccepted(t *testing.T) {
	t.Parallel()
	for _, always := range []bool{true, false} {
		s := StartNATS(t, func(o *server.Options) { o.SyncAlways, o.HTTPHost, o.HTTPPort = always, "127.0.0.1", -1 })
		config := coordinator.Config{MonitorURLs: []string{"http://" + s.MonitorAddr().String()}}
		if !always {
			refused(t, serve(t, s.ClientURL(), config), "--accept-weak-sync")
			config.AcceptWeakSync = true
		}
		Succeeds(t, serve(t, s.ClientURL(), config))
	}
}
