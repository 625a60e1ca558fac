package main

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

// serveIn starts a coordinator with its own NATS, and gives the URL that it logs.
func serveIn(t *testing.T, dir string, args ...string) (server *invocation, url string) {
	t.Helper()
	server = start(t, nil, append([]string{"serve", "--data", dir, "--listen", "127.0.0.1:0"}, args...)...)
	server.stderr.await(t, "msg=ready")
	return server, server.stderr.await(t, `"serving NATS" url=(\S+)`)
}

func TestServeRemembersAcrossADrainAndARestart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	server, url := serveIn(t, dir)
	quiet := slog.New(slog.DiscardHandler)
	conn, err := process.Connect(url, "test", quiet)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	a := agent.New(conn, "a", memory.New(memory.NewStore()), agent.Config{Logger: quiet})
	agent.Handle(a, "add", func(ctx context.Context, tx *memory.Tx, amount int64) (int64, error) { return tx.Add(ctx, "n", amount) })
	ctx, stopAgent := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- a.Run(ctx) }()
	for !strings.Contains(start(t, nil, "agents", "--nats", url).exits(0).stdout.String(), "online") {
		t.Log("the agent has yet to register")
	}
	start(t, strings.NewReader("id: 17\nbranches: [{agent: a, op: add, args: 5}]"), "submit", "-", "--nats", url).exits(0, "17  committed")
	stopAgent()
	if err := <-stopped; err != nil {
		t.Error(err)
	}
	server.interrupt()
	server.exits(0, "draining", "stopped")

	_, url = serveIn(t, dir)
	start(t, nil, "show", "17", "--nats", url).exits(0, "17  committed", "returned 5")
}

func TestServeAnswersProbesAndKeepsOthersOffItsFolderAndPort(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	server, url := serveIn(t, dir, "--http", "127.0.0.1:0")
	start(t, nil, "serve", "--data", dir, "--listen", "127.0.0.1:0").exits(2, "in use by another coordinator")
	start(t, nil, "serve", "--data", t.TempDir(), "--listen", strings.TrimPrefix(url, "nats://")).exits(2, "--listen sets the address")
	for _, path := range []string{"/healthz", "/readyz"} {
		address := server.stderr.await(t, `"serving HTTP" url=(\S+)`) + path
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, address, http.NoBody)
		if err != nil {
			t.Fatal(err)
		}
		response, err := http.DefaultClient.Do(request)
		if err != nil {
			t.Fatal(err)
		}
		_ = response.Body.Close()
		if response.StatusCode != http.StatusOK {
			t.Errorf("%s: %s", path, response.Status)
		}
	}
}

func TestServeOnAnExistingNATSTakesOver(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	b.coord("", "serve", "--log-format", "json").stderr.await(t, `"msg":"ready"`)
	b.Coordinator().Stop()
	b.coord(row("p", 1), "submit", "-").exits(0, "p  committed")
}

func TestServeAndDoctorAskTheJetStreamDomainThatTheyAreGiven(t *testing.T) {
	t.Parallel()
	_, url := serveIn(t, t.TempDir(), "--nats-config", fileWith(t, "jetstream {domain: hub}"))
	start(t, nil, "serve", "--nats", url, "--js-domain", "hub").stderr.await(t, "msg=ready")
	start(t, nil, "serve", "--nats", url, "--js-domain", "edge").stderr.await(t, "waiting for NATS.*(--js-domain)")
	start(t, nil, "doctor", "--nats", url, "--js-domain", "hub").exits(0)
	start(t, nil, "doctor", "--nats", url, "--js-domain", "edge").exits(3, "--js-domain")
	start(t, nil, "doctor", "--nats", url, "--js-domain", "a.b").exits(2, "no dot")
}

func TestServeRefusesFlagsThatItWouldIgnore(t *testing.T) {
	t.Parallel()
	for want, flag := range map[string]string{
		"need --nats":              "--replicas=3",
		"--nats is empty":          "--nats=",
		"--data is empty":          "--data=",
		"--js-domain needs --nats": "--js-domain=hub",
	} {
		start(t, nil, "serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", flag).exits(2, want)
	}
}

func TestBenchPrintsItsFiguresAsTextAndJSON(t *testing.T) {
	t.Parallel()
	args := []string{"bench", "--mode", "2pc", "--clients", "2", "--duration", "1s", "--warmup", "0s"}
	text, encoded := start(t, nil, args...), start(t, nil, append(args, "--json")...)
	for _, name := range []string{"tx_per_s", "p50_ms", "p99_ms", "plain_publish_per_s", "plain_publish_p50_ms", "ratio"} {
		text.exits(0, "\n"+name+" ")
		encoded.exits(0, `"`+name+`":`)
	}
}
