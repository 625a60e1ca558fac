package natssetups_test

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// oldestVersion is the one that the Makefile builds.
const oldestVersion = "2.11.0"

func oldestDeployment(t *testing.T) (*proctest.Deployment, proctest.NATS) {
	proctest.SkipIfShort(t)
	t.Helper()
	root, err := filepath.Abs("../..")
	Succeeds(t, err)
	program := filepath.Join(root, ".tools", "nats-server-v"+oldestVersion, "nats-server")
	if _, err := os.Stat(program); err != nil {
		dbtest.Missing(t, "nats-server "+oldestVersion)
	}
	deployment, err := proctest.NewDeployment(t.Context(), proctest.Commands{}, t.TempDir())
	Succeeds(t, err)
	t.Cleanup(deployment.Close)
	return deployment, proctest.NATS{Server: program, ConfigDir: filepath.Join(root, "deploy", "nats")}
}

func startOldest(t *testing.T) (server *proctest.NATSServer, url string) {
	t.Helper()
	deployment, program := oldestDeployment(t)
	server, err := deployment.LoneNATS(t.Context(), program)
	Succeeds(t, err)
	Succeeds(t, server.Start())
	Succeeds(t, server.WaitReady(Context(t)))
	return server, deployment.URL()
}

func TestTransactionsSagasAndATakeoverWorkOnTheOldestServer(t *testing.T) {
	t.Parallel()
	server, url := startOldest(t)
	env, ctx := testenv.NewAt(t, url, coordinator.Config{Shards: 2}), Context(t)
	a, b := New(t, env, "a"), New(t, env, "b")
	Got(env.Client().Commit(ctx, "transfer", a.Move(-30), b.Move(30))).Is(t, protocol.Committed)
	Got(env.Client().Commit(ctx, "overdraft", a.Move(-2*Opening), b.Move(2*Opening))).Is(t, protocol.RolledBack)
	Got(env.Client().Saga(ctx, "saga", a.Move(-5).As("debit"), b.Move(5).As("credit"))).Is(t, protocol.Completed)
	Got(env.Client().Saga(ctx, "undone", b.Move(2*Opening).As("credit"), a.Move(-2*Opening).As("debit"))).Is(t, protocol.Compensated)

	crashed := env.Coordinator().CrashAt(testenv.AfterDecision)
	answer := Submit(t, env, "taken over", protocol.Options{LastAgent: protocol.NoLastAgent}, a.Move(-1), b.Move(1))
	Reaches(t, crashed)
	env.StartCoordinator()
	(<-answer).Is(t, protocol.Committed)
	a.Settles(-36)
	b.Settles(36)
	report := examine(t, doctor.Target{URLs: url}, "http://"+server.HTTP)
	doctortest.Want(t, report, "version", doctor.OK, oldestVersion)
	doctortest.Want(t, report, "replicas", doctor.OK)
}

func TestDoctorNamesAStreamWhoseServerIsAway(t *testing.T) {
	t.Parallel()
	deployment, program := oldestDeployment(t)
	cluster, err := deployment.Cluster(t.Context(), program)
	Succeeds(t, err)
	Succeeds(t, cluster.Start(Context(t)))
	js, journal := jetStream(t, cluster.URLs()), ns.JournalStream(0)
	var holder string
	for _, config := range []natsjs.StreamConfig{registryStream(), journalStream()} {
		until(t, func() error {
			stream, err := js.CreateStream(t.Context(), config)
			if err == nil {
				holder = stream.CachedInfo().Cluster.Leader
			}
			return err
		})
	}
	// A server that is killed says no goodbye, so the others wait for it when they list the streams.
	for _, server := range cluster.Servers {
		if server.Name == holder {
			server.Kill()
		}
	}
	until(t, func() error {
		report := examine(t, doctor.Target{URLs: cluster.URLs()})
		// If it was the cluster's leader, nothing is listed until the election.
		if doctortest.Find(report, "streams", doctor.Fail) == nil {
			doctortest.Want(t, report, "streams", doctor.Fail, journal, "bring back")
		}
		return doctortest.Find(report, "replicas", doctor.Fail, journal, "take no writes")
	})
}

// orders is a stream whose messages each pay 1 into a bank.
type orders struct {
	t    *testing.T
	env  *testenv.Env
	js   natsjs.JetStream
	bank *Bank
}

var ordersConfig = natsjs.StreamConfig{Name: "ORDERS", Subjects: []string{"orders.placed"}}

func newOrders(t *testing.T, url string) orders {
	env := testenv.NewAt(t, url, coordinator.Config{})
	o := orders{t: t, env: env, js: jetStream(t, url), bank: New(t, env, "bank")}
	o.begin()
	return o
}

// begin makes the stream, with one message.
func (o orders) begin() {
	makeStream(o.t, o.js, ordersConfig)
	_, err := o.js.Publish(Context(o.t), "orders.placed", nil)
	Succeeds(o.t, err)
}

func (o orders) payment() protocol.Transaction {
	return protocol.Transaction{Branches: []protocol.Branch{o.bank.Move(1)}}
}

// createdID is the first message's id by the stream's creation time, which the first release gave on every server.
func (o orders) createdID() (id string) {
	until(o.t, func() error {
		stream, err := o.js.Stream(o.t.Context(), "ORDERS")
		if err == nil {
			id = "ORDERS/" + strconv.FormatInt(stream.CachedInfo().Created.UnixMicro(), 36) + "/billing/1"
		}
		return err
	})
	return id
}

// startAsTheFirstRelease leaves the message's transaction done, and the message unacknowledged.
func (o orders) startAsTheFirstRelease() {
	consumer, err := o.js.CreateConsumer(Context(o.t), "ORDERS", natsjs.ConsumerConfig{Durable: "billing"})
	Succeeds(o.t, err)
	msg, err := consumer.Next()
	Succeeds(o.t, err)
	Got(o.env.Client().Commit(Context(o.t), o.createdID(), o.payment().Branches...)).Is(o.t, protocol.Committed)
	Succeeds(o.t, msg.Nak())
}

// paysInAll runs a trigger until the message is acknowledged, and checks the payments so far.
func (o orders) paysInAll(want int64) {
	o.t.Helper()
	defer background(o.t, func(ctx context.Context) error {
		return o.env.Client().Trigger(ctx, coordinator.TriggerConfig{Stream: "ORDERS", Consumer: "billing"},
			func(context.Context, *nats.Msg) (protocol.Transaction, error) { return o.payment(), nil })
	})()
	o.env.Eventually("the message is acknowledged", func() bool {
		consumer, err := o.js.Consumer(o.t.Context(), "ORDERS", "billing")
		return err == nil && consumer.CachedInfo().AckFloor.Stream == 1
	})
	o.env.Eventually("all has finished", func() bool {
		page, err := o.env.Client().List(o.t.Context(), protocol.Filter{Unfinished: true})
		return err == nil && len(page.Results) == 0
	})
	o.bank.Settles(want)
}

// shiftCreated makes an old server forget when the stream was created.
func (o orders) shiftCreated(server *proctest.NATSServer) {
	o.t.Helper()
	before, updated := o.createdID(), ordersConfig
	updated.Description = "after " + before
	restart := func() {
		Succeeds(o.t, server.Terminate(Context(o.t)))
		Succeeds(o.t, server.Start())
		Succeeds(o.t, server.WaitReady(Context(o.t)))
	}
	restart()
	until(o.t, func() error {
		_, err := o.js.UpdateStream(o.t.Context(), updated)
		return err
	})
	restart()
	if o.createdID() == before {
		o.t.Fatal("the server has kept the stream's creation time, so this test shows nothing")
	}
}

func TestTriggerStartsAMessageOnceThoughTheServerChangesItsStreamsCreationTime(t *testing.T) {
	t.Parallel()
	server, url := startOldest(t)
	o := newOrders(t, url)
	o.paysInAll(1)
	o.shiftCreated(server)
	Succeeds(t, o.js.DeleteConsumer(Context(t), "ORDERS", "billing"))
	o.paysInAll(1)
}

func TestTriggerKnowsTheIDsOfTheFirstRelease(t *testing.T) {
	t.Parallel()
	for _, shifts := range []int{0, 1} {
		t.Run(fmt.Sprint("changes of the creation time: ", shifts), func(t *testing.T) {
			t.Parallel()
			server, url := startOldest(t)
			o := newOrders(t, url)
			o.startAsTheFirstRelease()
			for range shifts {
				o.shiftCreated(server)
			}
			o.paysInAll(1)

			// That id says nothing of the first message of a new stream.
			Succeeds(t, o.js.DeleteStream(Context(t), "ORDERS"))
			o.begin()
			o.paysInAll(2)
		})
	}
}

func TestTriggerKeepsItsIDsOnAServerThatKeepsCreationTimes(t *testing.T) {
	t.Parallel()
	o := newOrders(t, startNATS(t, "").ClientURL())
	o.paysInAll(1)
	Equal(t, "the outcome", o.env.Finished(o.createdID()).Outcome, protocol.Committed)
	Succeeds(t, o.js.DeleteStream(Context(t), "ORDERS"))
	o.begin()
	o.paysInAll(2)
}
