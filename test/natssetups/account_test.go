package natssetups_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nkeys"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// accountWith gives the URL of an account with these limits, on a server with that jetstream block.
func accountWith(t *testing.T, limits, serverLimits string) string {
	t.Helper()
	config := fmt.Sprintf("jetstream {%s}\naccounts {APP {jetstream: {%s}, users: [{user: app, password: app}]}}",
		serverLimits, limits)
	return as("app", startNATS(t, config))
}

func TestAccountThatRequiresMaxBytesWorksAsAgentsAreAdded(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ account, server string }{
		"without other limits":           {"", ""},
		"with a small reservation":       {"max_file: 32MB", ""},
		"with a limit for each stream":   {"max_file: 1GB, disk_max_stream_bytes: 4MB", ""},
		"on a server with little room":   {"", "max_file_store: 64MB"},
		"with small limits on consumers": {"max_ack_pending: 10", "limits {max_request_batch: 5}"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			env := testenv.NewAt(t, accountWith(t, "max_bytes_required: true\n"+c.account, c.server), coordinator.Config{Shards: 2})
			var moves []protocol.Branch
			for i := range 8 {
				moves = append(moves, New(t, env, fmt.Sprint("bank-", i)).Move(1))
			}
			Got(env.Client().Commit(Context(t), "all", moves...)).Is(t, protocol.Committed)
		})
	}
}

func TestAgentThatTheAccountHasNoRoomForNamesTheLimit(t *testing.T) {
	t.Parallel()
	for setting, limits := range map[string]string{
		"max_streams": "max_streams: 6", "max_file": "max_bytes_required: true, max_file: 6800KB",
	} {
		t.Run(setting, func(t *testing.T) {
			t.Parallel()
			url := accountWith(t, limits, "")
			env := testenv.NewAt(t, url, coordinator.Config{})
			first := New(t, env, "first")
			untilSays(t, startCounter(t, connect(t, url), "second", agent.Config{}).Ready, ns.AgentStream("second"), setting)
			doctortest.Want(t, examine(t, doctor.Target{URLs: url}), "account", doctor.Warn, setting)
			Got(env.Client().Commit(Context(t), "pay", first.Move(1))).Is(t, protocol.Committed)
		})
	}
}

func TestAgentBeyondTheLimitOnConsumersNamesIt(t *testing.T) {
	t.Parallel()
	url := accountWith(t, "max_consumers: 1", "")
	testenv.NewAt(t, url, coordinator.Config{})
	untilSays(t, startCounter(t, connect(t, url), "a", agent.Config{}).Ready, "max_consumers")
}

func TestCoordinatorThatTheAccountHasNoRoomForEndsAndNamesTheLimit(t *testing.T) {
	t.Parallel()
	for setting, limits := range map[string]string{"max_streams": "max_streams: 3", "max_file": "max_bytes_required: true, max_file: 1MB"} {
		service := newService(t, connect(t, accountWith(t, limits, "")), coordinator.Config{})
		Fails(t, service.Run(Context(t)), jetstream.ErrIncompatible, setting)
	}
}

// hostedCluster starts three servers with an account that has only the tier R3, as a hosted NATS has.
func hostedCluster(t *testing.T, tierBytes int64) (dial func() *nats.Conn) {
	t.Helper()
	keyOf := func(create func() (nkeys.KeyPair, error)) (nkeys.KeyPair, string) {
		pair, err := create()
		Succeeds(t, err)
		public, err := pair.PublicKey()
		Succeeds(t, err)
		return pair, public
	}
	signed := func(claims jwt.Claims, by nkeys.KeyPair) string {
		token, err := claims.Encode(by)
		Succeeds(t, err)
		return token
	}
	operator, operatorID := keyOf(nkeys.CreateOperator)
	account, accountID := keyOf(nkeys.CreateAccount)
	_, systemID := keyOf(nkeys.CreateAccount)
	user, userID := keyOf(nkeys.CreateUser)
	claims := jwt.NewAccountClaims(accountID)
	claims.Limits.JetStreamTieredLimits["R3"] = jwt.JetStreamLimits{
		DiskStorage: tierBytes, Streams: -1, Consumer: -1, MaxBytesRequired: true,
	}
	servers := startCluster(t, fmt.Sprintf("operator: %q\nsystem_account: %s\nresolver: MEMORY\nresolver_preload: {%[2]s: %q, %s: %q}",
		signed(jwt.NewOperatorClaims(operatorID), operator),
		systemID, signed(jwt.NewAccountClaims(systemID), operator),
		accountID, signed(claims, operator)))
	seed, err := user.Seed()
	Succeeds(t, err)
	login := nats.UserJWTAndSeed(signed(jwt.NewUserClaims(userID), account), string(seed))
	return func() *nats.Conn { return connect(t, servers["n1"].ClientURL(), login) }
}

// startCluster gives three servers that have elected their leader.
func startCluster(t *testing.T, config string) natsserver.Cluster {
	t.Helper()
	var routes [3]string
	for i := range routes {
		var err error
		routes[i], err = proctest.FreeAddress(t.Context())
		Succeeds(t, err)
	}
	cluster := natsserver.Cluster{}
	for i, route := range routes {
		name := fmt.Sprint("n", i+1)
		membership := fmt.Sprintf(`cluster {name: local, listen: %q, routes: ["nats://%s", "nats://%s"]}`,
			route, routes[(i+1)%3], routes[(i+2)%3])
		member, err := server.ProcessConfigFile(writeFile(t, membership))
		Succeeds(t, err)
		cluster[name] = startNATS(t, config, func(o *server.Options) {
			o.ServerName, o.Cluster, o.Routes = name, member.Cluster, member.Routes
		})
	}
	until(t, func() error {
		for _, s := range cluster {
			if s.JetStreamIsLeader() && len(s.JetStreamClusterPeers()) == len(cluster) {
				return nil
			}
		}
		return errors.New("the cluster has no leader")
	})
	return cluster
}

func TestTierIsSharedOutAndItsLimitCountsOneCopy(t *testing.T) {
	t.Parallel()
	const tier = 64 << 20
	dial := hostedCluster(t, tier)
	Fails(t, newService(t, dial(), coordinator.Config{}).Run(Context(t)), jetstream.ErrIncompatible, "tier", "--replicas")

	background(t, newService(t, dial(), coordinator.Config{Replicas: 3}).Run)
	a := startCounter(t, dial(), "a", agent.Config{})
	until(t, a.Ready)
	Got(newClient(t, dial()).Commit(Context(t), "add", a.add())).Is(t, protocol.Committed)

	link, err := jetstream.New(dial(), ns, Quiet)
	Succeeds(t, err)
	usage, err := link.StoreUsage(Context(t), jetstream.Storage{Replicas: 3})
	Succeeds(t, err)
	Equal(t, "the limit of all copies", usage.Limit, 3*tier)
}
