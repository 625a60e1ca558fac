package typescript

import (
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestTheSDKsOwnTestsPass(t *testing.T) {
	t.Parallel()
	sources, err := filepath.Glob(sdk(t, "test/*.test.ts"))
	Succeeds(t, err)
	Equal(t, "there are tests", len(sources) > 0, true)
	for _, source := range sources {
		name := strings.TrimSuffix(filepath.Base(source), ".test.ts")
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dsn := dbtest.Database(t, dbtest.Postgres)
			counters(t, dsn)
			d := deploy(t, proctest.Commands{}, "DATABASE_URL="+dsn, "COORD="+proctest.CommandsFor(t).Coord)
			t.Log(run(t, d.Command(name, "node", "--test-reporter=spec", sdk(t, "build/test/"+name+".test.js"))))
		})
	}
}

func TestThePackedSDKRunsItsReadmesExampleOutsideTheCheckout(t *testing.T) {
	t.Parallel()
	readme, err := os.ReadFile(sdk(t, "README.md"))
	Succeeds(t, err)
	example := regexp.MustCompile("(?s)```ts\n(.*?)```.*?```text\n(.*?)```").FindSubmatch(readme)
	project := t.TempDir()
	Succeeds(t, os.WriteFile(filepath.Join(project, "pay.mts"), example[1], 0o600))

	d := deploy(t, proctest.CommandsFor(t), "DATABASE_URL="+dbtest.Database(t, dbtest.Postgres),
		"npm_config_ignore_scripts=true", "npm_config_prefer_offline=true")
	archive := strings.TrimSpace(run(t, d.Command("pack", "npm", "pack", "--silent", "--pack-destination", project, sdk(t, "."))))
	run(t, d.Command("install", "npm", "install", "--no-audit", "--no-fund", "--prefix", project,
		filepath.Join(project, archive), "@nats-io/transport-node", "pg"))
	run(t, d.Command("compile", "node", sdk(t, "node_modules/typescript/bin/tsc"),
		"--strict", "--skipLibCheck", "--module", "nodenext", filepath.Join(project, "pay.mts")))
	startCoordinator(t, d)
	Equal(t, "the output", run(t, d.Command("pay", "node", filepath.Join(project, "pay.mjs"))), string(example[2]))
}

func startCoordinator(t *testing.T, d *proctest.Deployment) *proctest.Process {
	t.Helper()
	coordinator, err := d.Coordinator(t.Context())
	Succeeds(t, err)
	Succeeds(t, coordinator.Start("OTEL_SERVICE_NAME=coordinator"))
	Succeeds(t, coordinator.WaitReady(Context(t)))
	return coordinator
}

func TestTheExamplesGoAndTypeScriptServicesShareOneTransactionAndOneTrace(t *testing.T) {
	t.Parallel()
	received := &proctest.Collector{}
	endpoint := httptest.NewServer(received)
	t.Cleanup(endpoint.Close)
	d := deploy(t, proctest.CommandsFor(t), "OTEL_EXPORTER_OTLP_ENDPOINT="+endpoint.URL)
	program, err := proctest.Build(t.Context(), "./sdk/typescript/example/bank")
	Succeeds(t, err)
	coordinator, bank := startCoordinator(t, d), d.Command("bank", program)
	Succeeds(t, bank.Start("DATABASE_URL="+dbtest.Database(t, dbtest.Postgres)))
	untilSays(t, bank.Log, "INFO ready")

	output := run(t, d.Command("shop", "node", sdk(t, "build/example/shop.js")), "DATABASE_URL="+dbtest.Database(t, dbtest.Postgres))
	Succeeds(t, bank.Terminate(Context(t)))
	Succeeds(t, coordinator.Terminate(Context(t)))
	roots, edges := received.Tree()
	if len(roots) != 1 || output != "alice has 750 cents left, in trace "+roots[0].Trace+"\n" {
		t.Fatalf("the shop says %q, and the roots are %+v", output, roots)
	}
	for _, want := range []string{
		"checkout > syncpoint.transaction at shop",
		"syncpoint.transaction > syncpoint.wave.prepare at coordinator",
		"syncpoint.wave.prepare > process prepare at shop",
		"syncpoint.wave.prepare > process prepare at bank",
		"process prepare > write the order at shop",
		"syncpoint.wave.commit > process commit at shop",
		"syncpoint.wave.commit > process commit at bank",
	} {
		Equal(t, want+", among "+strings.Join(edges, "; "), slices.Contains(edges, want), true)
	}
}

func TestTheAgentConforms(t *testing.T) {
	t.Parallel()
	dsn := dbtest.Database(t, dbtest.Postgres)
	counters(t, dsn)
	d := deploy(t, proctest.CommandsFor(t), "DATABASE_URL="+dsn, "NAMESPACE=conform")
	startCoordinator(t, d)
	agent := d.Command("counter", "node", sdk(t, "build/test/process.js"))
	Succeeds(t, agent.Start())

	// The restart command asks this test through a file, and waits until that is gone.
	request := filepath.Join(t.TempDir(), "restart")
	conform := d.Client("conform", "--agent", "counter", "--answer-timeout", "20s",
		"--restart", `touch "$REQUEST"; while [ -e "$REQUEST" ]; do sleep 0.02; done`)
	Succeeds(t, conform.Start("REQUEST="+request))
	Succeeds(t, proctest.Until(patiently(t), func() error {
		if _, err := os.Stat(request); conform.Running() {
			return err
		}
		return nil
	}))
	Succeeds(t, agent.Restart())
	Succeeds(t, os.RemoveAll(request))
	status, err := conform.Wait(patiently(t))
	Succeeds(t, err)
	// It forces no decision, so the eleventh duty is not tried.
	if passed := regexp.MustCompile(`(?m)^passed +\d+\. `).FindAllString(conform.Output(), -1); status != 0 || len(passed) != 10 {
		t.Fatalf("status %d:\n%s", status, conform.Output())
	}
}
