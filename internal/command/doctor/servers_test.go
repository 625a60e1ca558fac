package doctor_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

var want = doctortest.Want

// brief is the timeout where no coordinator runs, and its silence is waited out.
const brief = time.Second

func examine(t *testing.T, url string, timeout time.Duration, monitors ...string) *doctor.Report {
	t.Helper()
	report := &doctor.Report{}
	deployment := doctor.Deployment{Target: doctor.Target{URLs: url, Timeout: timeout}, MonitorURLs: monitors}
	banktest.Succeeds(t, report.Deployment(t.Context(), deployment))
	return report
}

// eventually examines until the finding shows, and gives that report.
func eventually(t *testing.T, examine func() *doctor.Report, check string, level doctor.Level, texts ...string) (report *doctor.Report) {
	t.Helper()
	banktest.Succeeds(t, proctest.Until(banktest.Context(t), func() error {
		report = examine()
		return doctortest.Find(report, check, level, texts...)
	}))
	return report
}

func startNATS(t *testing.T, adjust func(*server.Options)) (url, monitor string) {
	t.Helper()
	s, err := natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0", Name: "n1", Adjust: func(o *server.Options) {
		o.HTTPHost, o.HTTPPort = "127.0.0.1", server.RANDOM_PORT
		adjust(o)
	}})
	banktest.Succeeds(t, err)
	t.Cleanup(s.Stop)
	return s.ClientURL(), "http://" + s.MonitorAddr().String()
}

// monitorWith stands in for the monitoring port of a server that the tests cannot run.
func monitorWith(t *testing.T, varz string) string {
	monitor := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprint(w, varz) }))
	t.Cleanup(monitor.Close)
	return monitor.URL
}

func linkTo(t *testing.T, url string) *jetstream.Link {
	conn, err := nats.Connect(url, nats.MaxReconnects(-1), nats.ReconnectWait(10*time.Millisecond))
	banktest.Succeeds(t, err)
	t.Cleanup(conn.Close)
	link, err := jetstream.New(conn, subjects.Default, nil)
	banktest.Succeeds(t, err)
	return link
}

func TestASoundDeploymentHasNothingToMend(t *testing.T) {
	t.Parallel()
	url, monitor := startNATS(t, func(*server.Options) {})
	banktest.New(t, testenv.NewAt(t, url, coordinator.Config{Shards: 3}), "a")
	report := eventually(t, func() *doctor.Report { return examine(t, url, time.Minute, monitor) }, "agents", doctor.OK, "1 agent online")
	checks := ""
	for _, f := range report.Findings {
		checks += " " + f.Check
		banktest.Equal(t, f.Message, f.Level, doctor.OK)
	}
	banktest.Equal(t, "the checks", checks,
		" login permissions sync version max_payload replicas store set_aside coordinators journal agents in_doubt stuck damage")
	want(t, report, "coordinators", doctor.OK, "3 shards, served by 1 coordinator")
	want(t, examine(t, url, time.Minute), "sync", doctor.Warn, "cannot be read", "--nats-monitor")
}

func TestWeakServersAndAnEmptyNamespaceAreFound(t *testing.T) {
	t.Parallel()
	url, monitor := startNATS(t, func(o *server.Options) { o.SyncAlways, o.MaxPayload = false, 64<<10 })
	old := monitorWith(t,
		`{"server_name": "n2", "version": "2.10.7", "jetstream": {"config": {"sync_always": true}, "meta": {"cluster_size": 3}}}`)
	report := examine(t, url, brief, monitor, old, monitorWith(t, "<html>"))
	want(t, report, "sync", doctor.Fail, "n1 syncs every 2m0s", "sync_interval: always")
	want(t, report, "sync", doctor.Warn, "is not the monitoring port")
	want(t, report, "sync", doctor.Warn, "only 2 of the cluster's 3")
	want(t, report, "version", doctor.Fail, "n2", "2.10.7")
	want(t, report, "max_payload", doctor.Fail, "65536")
	want(t, report, "streams", doctor.Fail, "has no streams")
	want(t, report, "coordinators", doctor.Fail, "shard 0")
}

func TestAServerWithoutJetStreamIsFoundByBothCommands(t *testing.T) {
	t.Parallel()
	url, _ := startNATS(t, func(o *server.Options) { o.JetStream = false })
	report := examine(t, url, brief)
	banktest.Succeeds(t, report.AgentLink(t.Context(), doctor.Target{URLs: url, Timeout: brief}, "a"))
	want(t, report, "streams", doctor.Fail, "enable JetStream")
	want(t, report, "stream", doctor.Fail, "enable JetStream")
}

func TestALoginWithTooMuchOrTooLittleIsFound(t *testing.T) {
	t.Parallel()
	url, _ := startNATS(t, func(o *server.Options) {
		o.Users = []*server.User{
			{Username: "all", Password: "p"},
			{
				Username: "responds",
				Password: "p",
				Permissions: &server.Permissions{
					Publish:  &server.SubjectPermission{Allow: []string{">"}},
					Response: &server.ResponsePermission{},
				},
			},
			{
				Username:    "untold",
				Password:    "p",
				Permissions: &server.Permissions{Publish: &server.SubjectPermission{Deny: []string{"$SYS.>"}}},
			},
		}
	})
	for user, text := range map[string]string{
		"all":      "may write to the journal",
		"responds": "remove allow_responses",
		"untold":   "$SYS.REQ.USER.INFO",
	} {
		report := &doctor.Report{}
		target := doctor.Target{URLs: url, Access: process.Access{User: user, Password: "p"}, Timeout: 2 * brief}
		banktest.Succeeds(t, report.AgentLink(t.Context(), target, "a"))
		want(t, report, "permissions", doctor.Warn, text)
	}
}

func TestAStoreThatFillsUpIsAWarningAndThenAFailure(t *testing.T) {
	t.Parallel()
	const limit = 4 << 20
	url, monitor := startNATS(t, func(o *server.Options) { o.JetStreamMaxStore, o.JetStreamMaxMemory = limit, limit })
	link := linkTo(t, url)
	banktest.Succeeds(t, link.EnsureBaseline(t.Context(), jetstream.Storage{}))
	fill := func(tenths int) {
		for range tenths {
			banktest.Succeeds(t, link.PublishBaseline(t.Context(), make([]byte, limit/10)))
		}
	}
	fill(7)
	want(t, examine(t, url, brief, monitor), "store", doctor.Warn, "2.8 MiB of 4.0 MiB")
	fill(2)
	want(t, examine(t, url, brief, monitor), "store", doctor.Fail, "busy")
}

func TestTooFewCopiesAndOfflineOnesAreFoundInACluster(t *testing.T) {
	t.Parallel()
	cluster, err := natsserver.StartCluster(t.Context(), t.TempDir(), 3)
	banktest.Succeeds(t, err)
	t.Cleanup(cluster.Stop)
	url := cluster["n1"].ClientURL()
	link, again := linkTo(t, url), func() *doctor.Report { return examine(t, url, brief) }
	copies := func(replicas int) {
		banktest.Succeeds(t, proctest.Until(banktest.Context(t), func() error {
			return link.EnsureBaseline(t.Context(), jetstream.Storage{Replicas: replicas})
		}))
	}
	copies(1)
	eventually(t, again, "replicas", doctor.Warn, "syncpoint~baseline has 1", "--replicas 3")
	copies(3)
	eventually(t, again, "replicas", doctor.OK)
	cluster["n3"].Stop()
	eventually(t, again, "replicas", doctor.Warn, "offline", "n3")
}
