package access

import (
	"fmt"
	"net/url"
	"testing"

	"github.com/nats-io/nats-server/v2/server"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestTheShippedPermissionsWorkAcrossTheServersOfACluster(t *testing.T) {
	t.Parallel()
	var routes []*url.URL
	for range 3 {
		address, err := proctest.FreeAddress(t.Context())
		Succeeds(t, err)
		routes = append(routes, &url.URL{Scheme: "nats", Host: address})
	}
	var urls []string
	for i, route := range routes {
		node, err := natsserver.Start(natsserver.Config{
			Dir: t.TempDir(), Listen: "127.0.0.1:0", Name: fmt.Sprint("n", i), Security: natsserver.Security{File: shipped},
			Adjust: func(o *server.Options) {
				o.Routes, o.Cluster.Name, o.Cluster.Host = routes, "test", route.Hostname()
				_, _ = fmt.Sscan(route.Port(), &o.Cluster.Port)
			},
		})
		Succeeds(t, err)
		t.Cleanup(node.Stop)
		urls = append(urls, node.ClientURL())
	}
	s := &site{t: t, url: urls[0], replicas: 3, store: memory.NewStore()}
	s.coordinate()
	s.url = urls[1]
	s.bank("bank-a")
	s.url = urls[2]
	s.bank("bank-b")
	client := s.clientOn(s.honest("initiator"))
	for range 20 {
		Got(client.Commit(Context(t), "", add("bank-a", -1), add("bank-b", 1))).Is(t, protocol.Committed)
	}
	Equal(t, "the balance", s.store.Get("bank-b"), 20)
}
