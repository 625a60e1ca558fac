package chaos

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestTheShippedVariablesCompleteTheShippedConfiguration(t *testing.T) {
	nats := proctest.NATSFor(t)
	for _, name := range []string{"n1", "n2", "n3"} {
		variables, err := os.ReadFile(filepath.Join(nats.ConfigDir, name+".env"))
		must(t, err)
		check := exec.CommandContext(t.Context(), nats.Server, "-t", "--config", filepath.Join(nats.ConfigDir, "server.conf"))
		check.Dir, check.Env = t.TempDir(), strings.Fields(string(variables))
		if output, err := check.CombinedOutput(); err != nil {
			t.Errorf("%s: %v: %s", name, err, output)
		}
	}
}

func TestCommitsGoOnWithoutAnyOneServer(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.coordinator()
	c.agents()
	before := c.commitOnEveryShard()
	for _, server := range c.nats.Servers {
		server.Kill()
		before = append(before, c.commitOnEveryShard()...)
		must(t, server.Start())
		must(t, c.nats.WaitReady(patiently(t)))
	}
	c.expectRemembered(before)
}

func TestNoRouteLeadsAroundACutLink(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1)
	for _, cut := range []func(*proctest.Link){(*proctest.Link).Reset, (*proctest.Link).BlackHole} {
		c.awaitPeers(2, 2, 2)
		cut(c.nats.Routes[0])
		c.awaitPeers(2, 1, 1)
		c.nats.Routes[0].Heal()
	}
	c.awaitPeers(2, 2, 2)
}

// awaitPeers waits until each server has routes to so many others.
func (c *cluster) awaitPeers(want ...int) {
	c.t.Helper()
	eventually(c.t, func() error {
		for i, server := range c.nats.Servers {
			if got := c.peersOf(server); got != want[i] {
				return fmt.Errorf("%s has routes to %d servers, not %d", server.Name, got, want[i])
			}
		}
		return nil
	})
}

func (c *cluster) peersOf(server *proctest.NATSServer) int {
	request, err := http.NewRequestWithContext(c.t.Context(), http.MethodGet, "http://"+server.HTTP+"/varz", http.NoBody)
	must(c.t, err)
	response, err := http.DefaultClient.Do(request)
	must(c.t, err)
	defer func() { _ = response.Body.Close() }()
	var varz struct{ Remotes int }
	must(c.t, json.NewDecoder(response.Body).Decode(&varz))
	return varz.Remotes
}
