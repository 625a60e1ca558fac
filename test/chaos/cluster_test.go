package chaos

import (
	"fmt"
	"log/slog"
	"strconv"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

var quiet = slog.New(slog.DiscardHandler)

// cluster is three NATS servers, a client, and what a test starts on them.
type cluster struct {
	*proctest.Deployment
	t      *testing.T
	nats   *proctest.Cluster
	conn   *nats.Conn
	client *coordinator.Client
	shards int
	// made counts the coordinators, and ids the transactions.
	made, ids int
}

func newCluster(t *testing.T, shards int) *cluster {
	built := proctest.CommandsFor(t)
	server := proctest.NATSFor(t)
	c := &cluster{t: t, shards: shards}
	var err error
	c.Deployment, err = proctest.NewDeployment(t.Context(), built, t.TempDir())
	must(t, err)
	t.Cleanup(func() {
		c.Close()
		if t.Failed() {
			t.Log(c.Logs(30))
		}
	})
	c.nats, err = c.Cluster(t.Context(), server)
	must(t, err)
	must(t, c.nats.Start(patiently(t)))
	c.conn, err = process.Connect(c.nats.URLs(), t.Name(), quiet)
	must(t, err)
	t.Cleanup(c.conn.Close)
	c.client, err = coordinator.NewClient(c.conn, coordinator.ClientConfig{})
	must(t, err)
	t.Cleanup(c.client.Close)
	return c
}

// launch starts a coordinator, and does not wait for it.
func (c *cluster) launch(shards int) *proctest.Process {
	c.t.Helper()
	c.made++
	p, err := c.CoordinatorOn(c.t.Context(), fmt.Sprintf("coordinator-%d", c.made), c.nats.URLs(),
		"--replicas", "3", "--shards", strconv.Itoa(shards), "--nats-monitor", c.nats.MonitorURLs())
	must(c.t, err)
	must(c.t, p.Start())
	return p
}

func (c *cluster) coordinator() *proctest.Process {
	c.t.Helper()
	p := c.launch(c.shards)
	must(c.t, p.WaitReady(patiently(c.t)))
	return p
}

// agents starts "left" and "right", which can prepare without a database server.
func (c *cluster) agents() (right *proctest.Process) {
	c.t.Helper()
	start := func(name string) *proctest.Process {
		p, err := c.Agent(c.t.Context(), name, fmt.Sprintf(`name: %s
nats: %s
sqlite: %[1]s.db
operations:
  hold: {sql: SELECT 1, cancel: SELECT 1}
`, name, c.nats.URLs()))
		must(c.t, err)
		must(c.t, p.Start())
		must(c.t, p.WaitReady(patiently(c.t)))
		return p
	}
	start("left")
	return start("right")
}

// transaction makes a new one that belongs to the shard.
func (c *cluster) transaction(shard int) protocol.Transaction {
	for {
		c.ids++
		if id := "tx-" + strconv.Itoa(c.ids); subjects.Shard(id, c.shards) == shard {
			return protocol.Transaction{ID: id, Branches: []protocol.Branch{{Agent: "left", Op: "hold"}, {Agent: "right", Op: "hold"}}}
		}
	}
}

func (c *cluster) commitOnEveryShard() (results []protocol.Result) {
	c.t.Helper()
	for shard := range c.shards {
		result, err := c.client.Submit(patiently(c.t), c.transaction(shard))
		must(c.t, err)
		results = append(results, result)
	}
	return results
}

// expectRemembered checks that the results are still those of their ids.
func (c *cluster) expectRemembered(results []protocol.Result) {
	c.t.Helper()
	for _, want := range results {
		got, err := c.client.Lookup(patiently(c.t), want.ID)
		if err != nil || got.Outcome != want.Outcome || got.Attempt != want.Attempt {
			c.t.Errorf("%s was %s in attempt %s, and is now %+v (%v)", want.ID, want.Outcome, want.Attempt, got, err)
		}
	}
}

func (c *cluster) awaitOwners(want int) {
	c.t.Helper()
	eventually(c.t, func() error {
		shards, err := c.client.Status(patiently(c.t))
		owners := map[string]bool{}
		for _, shard := range shards {
			owners[shard.Owner] = true
		}
		if err == nil && len(owners) != want {
			err = fmt.Errorf("the shards have %d owners, not %d", len(owners), want)
		}
		return err
	})
}
