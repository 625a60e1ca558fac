package chaos

import (
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestCommitsResumeAfterTheOwnerIsKilled(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	first, second := c.coordinator(), c.coordinator()
	c.agents()
	before := c.commitOnEveryShard()

	killed := time.Now()
	proctest.Owner(0, first, second).Kill()
	c.commitOnEveryShard()
	t.Logf("the next commit came %s after kill -9", time.Since(killed).Round(time.Millisecond))
	c.expectRemembered(before)
}

func TestShardsSpreadOverTwoCoordinators(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	first := c.coordinator()
	c.agents()
	before := c.commitOnEveryShard()

	second := c.coordinator()
	c.awaitOwners(2)
	c.commitOnEveryShard()
	if proctest.Owner(0, first, second) == proctest.Owner(1, first, second) {
		t.Error("one process claimed both shards last")
	}
	c.expectRemembered(before)
}

func TestSIGTERMHandsTheShardsOver(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	leaving, staying := c.coordinator(), c.coordinator()
	c.agents()
	c.awaitOwners(2)
	before := c.commitOnEveryShard()

	logged, signalled := len(leaving.Log()), time.Now()
	must(t, leaving.Terminate(patiently(t)))
	c.commitOnEveryShard()
	t.Logf("both shards had committed again %s after SIGTERM", time.Since(signalled).Round(time.Millisecond))
	if !strings.Contains(leaving.Log()[logged:], "handing the shard over") {
		t.Error("the shard was left for the standby to find")
	}
	for shard := range c.shards {
		if proctest.Owner(shard, leaving, staying) != staying {
			t.Errorf("shard %d was not claimed", shard)
		}
	}
	c.expectRemembered(before)
}

func TestACoordinatorWithAnotherShardCountIsRefused(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.coordinator()

	other := c.launch(3)
	status, err := other.Wait(patiently(t))
	must(t, err)
	if status <= 0 || !strings.Contains(other.Log(), "has 2 shards, not 3") {
		t.Errorf("it ended with status %d, and said: %s", status, other.Log())
	}
}
