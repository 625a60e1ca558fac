package natssetups_test

import (
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

var ownPrefix = nats.CustomInboxPrefix("orders.inbox")

func TestCoordinatorAgentAndClientWorkWithAnInboxPrefixOfTheirOwn(t *testing.T) {
	t.Parallel()
	url := startNATS(t, "").ClientURL()
	background(t, newService(t, connect(t, url, ownPrefix), coordinator.Config{Shards: 2}).Run)
	a := startCounter(t, connect(t, url, ownPrefix), "a", agent.Config{})
	until(t, a.Ready)
	client := newClient(t, connect(t, url, ownPrefix))
	// The end of a job is the coordinator's own request to each shard.
	job, err := client.OpenJob(Context(t), "nightly", coordinator.JobConfig{})
	Succeeds(t, err)
	Got(job.Submit(Context(t), protocol.Transaction{Branches: []protocol.Branch{a.add()}})).Is(t, protocol.Committed)
	Succeeds(t, job.Close(Context(t)))
	Equal(t, "the count", a.count(), 1)
}

const boundToPrefix = `{user: orders, password: orders, permissions: {subscribe: ["orders.inbox.>", "syncpoint.>"]}}`

func TestLoginThatIsBoundToItsInboxPrefixIsToldSo(t *testing.T) {
	t.Parallel()
	s := startNATS(t, `authorization {users: [{user: all, password: all}, `+boundToPrefix+`]}`)
	testenv.NewAt(t, as("all", s), coordinator.Config{})
	ctx := Context(t)
	_, err := newClient(t, connect(t, as("orders", s), ownPrefix)).Agents(ctx)
	Fails(t, err, protocol.ErrUnavailable, `"orders.inbox"`, "_INBOX_orders.inbox.>")
	Succeeds(t, ctx.Err())
	untilSays(t, startCounter(t, connect(t, as("orders", s), ownPrefix), "a", agent.Config{}).Ready, `"orders.inbox"`)
}

func TestLoginOfAnotherAccountKeepsItsInboxPrefix(t *testing.T) {
	t.Parallel()
	s := startNATS(t, `accounts {
		SYNCPOINT {jetstream: enabled, users: [{user: all, password: all}], exports: [{service: "syncpoint.request.*"}]}
		ORDERS {users: [`+boundToPrefix+`], imports: [{service: {account: SYNCPOINT, subject: "syncpoint.request.*"}}]}
	}`)
	bank := New(t, testenv.NewAt(t, as("all", s), coordinator.Config{}), "bank")
	client := newClient(t, connect(t, as("orders", s), ownPrefix))
	Got(client.Commit(Context(t), "pay", bank.Move(1))).Is(t, protocol.Committed)
}
