package natssetups_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

const (
	hubDomain   = "jetstream {domain: hub}"
	edgeDomain  = "jetstream {domain: edge}"
	noDomain    = "jetstream {}"
	noJetStream = ""
)

// hubAndLeaf gives the URLs of two servers with these jetstream blocks, once they are linked.
func hubAndLeaf(t *testing.T, hubBlock, leafBlock string) (hubURL, leafURL string) {
	t.Helper()
	address, err := proctest.FreeAddress(t.Context())
	Succeeds(t, err)
	hub := startNATS(t, fmt.Sprintf("server_name: hub\n%s\nleafnodes {listen: %q}", hubBlock, address))
	leaf := startNATS(t, fmt.Sprintf("server_name: leaf\n%s\nleafnodes {remotes: [{url: \"nats://%s\"}]}", leafBlock, address),
		func(o *server.Options) { o.JetStream = leafBlock != noJetStream })
	until(t, func() error {
		if hub.NumLeafNodes() == 0 || leaf.NumLeafNodes() == 0 {
			return errors.New("the leaf node is not linked")
		}
		return nil
	})
	return hub.ClientURL(), leaf.ClientURL()
}

func TestAgentOnALeafNodeWorks(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ hub, leaf, setting string }{
		"with the hub's domain":                   {hubDomain, noJetStream, "hub"},
		"with the hub's domain beside its own":    {hubDomain, edgeDomain, "hub"},
		"without being told the hub's domain":     {hubDomain, edgeDomain, ""},
		"where the hub has no domain":             {noDomain, noJetStream, ""},
		"where neither of two JetStreams has one": {noDomain, noDomain, ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hub, leaf := hubAndLeaf(t, c.hub, c.leaf)
			env := testenv.NewAt(t, hub, coordinator.Config{})
			near, conn := New(t, env, "near"), connect(t, leaf)
			far := startCounter(t, conn, "far", agent.Config{JetStreamDomain: c.setting})
			until(t, far.Ready)
			client := newClient(t, conn)
			Got(client.Commit(Context(t), "before", far.add(), near.Move(1))).Is(t, protocol.Committed)
			doctortest.Want(t, checkAgent(t, doctor.Target{URLs: leaf, Domain: c.setting}, "far"), "stream", doctor.OK, "has made")

			env.StartCoordinator()
			env.Coordinator().Crash()
			Got(client.Commit(Context(t), "after", far.add(), near.Move(1))).Is(t, protocol.Committed)
			env.Finished("after")
			Equal(t, "the count", far.count(), 2)
			near.Settles(2)
		})
	}
}

func TestDoctorDoesNotTakeAnotherServersAnswerForTheLoginsRights(t *testing.T) {
	t.Parallel()
	silent := startNATS(t, "server_name: silent", func(o *server.Options) { o.JetStream, o.NoSystemAccount = false, true })
	hub := connect(t, silent.ClientURL())
	_, err := hub.Subscribe("$SYS.REQ.USER.INFO", func(msg *nats.Msg) {
		_ = msg.Respond([]byte(`{"server":{"id":"hub"},"data":{"permissions":{"publish":{"deny":[">"]}}}}`))
	})
	Succeeds(t, errors.Join(err, hub.Flush()))
	doctortest.Want(t, checkAgent(t, doctor.Target{URLs: silent.ClientURL()}, "far"), "permissions", doctor.Warn, "does not tell")
}

func isOffline(t *testing.T, client *coordinator.Client, name string) error {
	t.Helper()
	agents, err := client.Agents(Context(t))
	Succeeds(t, err)
	for _, a := range agents {
		if a.Name == name && !a.Online {
			return nil
		}
	}
	return fmt.Errorf("the agents are %+v", agents)
}

func TestAgentWithTheWrongDomainIsOfflineAndNamesTheSetting(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, hubDomain, edgeDomain)
	env := testenv.NewAt(t, hub, coordinator.Config{})
	far := startCounter(t, connect(t, leaf), "far", agent.Config{JetStreamDomain: "edge"})
	untilSays(t, far.Ready, `"edge"`, "--js-domain", "js_domain", "JetStreamDomain")
	Succeeds(t, isOffline(t, env.Client(), "far"))
	for _, domain := range []string{"edge", "nowhere"} {
		doctortest.Want(t, checkAgent(t, doctor.Target{URLs: leaf, Domain: domain}, "far"), "stream", doctor.Fail, "--js-domain")
		doctortest.Want(t, examine(t, doctor.Target{URLs: leaf, Domain: domain}), "streams", doctor.Fail, "--js-domain")
	}
}

func TestAgentThatMayNotPullGoesOfflineAndNamesThePermission(t *testing.T) {
	t.Parallel()
	const users = `authorization {users: [{user: all, password: all}, {user: far, password: far, permissions: {publish: {deny: [%q]}}}]}`
	var started *server.Options
	s := startNATS(t, fmt.Sprintf(users, "nothing"), func(o *server.Options) { started = o.Clone() })
	env := testenv.NewAt(t, as("all", s), coordinator.Config{})
	far := startCounter(t, connect(t, as("far", s)), "far", agent.Config{})
	until(t, far.Ready)

	denying, err := server.ProcessConfigFile(writeFile(t, fmt.Sprintf(users, "$JS.API.CONSUMER.MSG.NEXT.>")))
	Succeeds(t, err)
	started.Users = denying.Users
	Succeeds(t, s.ReloadOptions(started))
	until(t, func() error { return isOffline(t, env.Client(), "far") })
	untilSays(t, far.Ready, "permissions", "$JS.API.CONSUMER.MSG.NEXT")
}

func TestCoordinatorTriggerFollowAndDoctorWorkOnALeafNode(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, hubDomain, edgeDomain)
	js := jetStream(t, hub)
	orders := makeStream(t, js, natsjs.StreamConfig{Name: "ORDERS", Subjects: []string{"orders.*"}})
	env := testenv.NewAt(t, leaf, coordinator.Config{JetStreamDomain: "hub"})
	a, b := New(t, env, "a"), New(t, env, "b")
	finished := make(chan protocol.Lifecycle, 8)
	background(t, func(ctx context.Context) error {
		return env.Client().Follow(ctx, "watcher", func(_ context.Context, event protocol.Lifecycle) error {
			finished <- event
			return nil
		})
	})
	background(t, func(ctx context.Context) error {
		config := coordinator.TriggerConfig{Stream: "ORDERS", Consumer: "billing", Subject: "orders.placed"}
		return env.Client().Trigger(ctx, config, func(context.Context, *nats.Msg) (protocol.Transaction, error) {
			return protocol.Transaction{
				Branches: []protocol.Branch{a.Move(-5), b.Move(5)}, Publish: []protocol.Message{protocol.NewMessage("orders.paid", 1)},
			}, nil
		})
	})
	_, err := js.Publish(Context(t), "orders.placed", nil)
	Succeeds(t, err)
	Equal(t, "the outcome", Reaches(t, finished).Outcome, protocol.Committed)
	b.Settles(5)
	_, err = orders.GetLastMsgForSubject(Context(t), "orders.paid")
	Succeeds(t, err)
	_, err = js.Stream(Context(t), ns.JournalStream(0))
	Succeeds(t, err)
	doctortest.Want(t, examine(t, doctor.Target{URLs: leaf, Domain: "hub"}), "replicas", doctor.OK)
}

func TestCoordinatorOnALeafNodeDoesNotBeginASecondJournal(t *testing.T) {
	t.Parallel()
	hub, leaf := hubAndLeaf(t, hubDomain, edgeDomain)
	testenv.NewAt(t, hub, coordinator.Config{})
	Fails(t, newService(t, connect(t, leaf), coordinator.Config{}).Run(Context(t)), jetstream.ErrIncompatible,
		"another JetStream", "--js-domain")
	_, err := jetStream(t, leaf).Stream(Context(t), ns.RegistryStream())
	Fails(t, err, natsjs.ErrStreamNotFound)
}

func TestCoordinatorThatReachesNoJetStreamNamesTheSetting(t *testing.T) {
	t.Parallel()
	_, leaf := hubAndLeaf(t, hubDomain, noJetStream)
	service := newService(t, connect(t, leaf), coordinator.Config{})
	background(t, service.Run)
	untilSays(t, service.Ready, "--js-domain")
}
