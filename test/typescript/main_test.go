package typescript

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

func TestMain(m *testing.M) {
	defer dbtest.StopShared()
	m.Run()
}

const sdkFolder = "../../sdk/typescript"

var build = sync.OnceValue(func() error {
	if output, err := exec.CommandContext(context.Background(), "npm", "--prefix", sdkFolder, "run", "build").CombinedOutput(); err != nil {
		return fmt.Errorf("build the SDK: %w\n%s", err, output)
	}
	return nil
})

// sdk builds the SDK, and gives the absolute path of a file in it.
func sdk(t *testing.T, file string) string {
	t.Helper()
	proctest.SkipIfShort(t)
	if _, err := exec.LookPath("npm"); err != nil {
		dbtest.Missing(t, "Node.js")
	}
	if _, err := os.Stat(sdkFolder + "/node_modules/typescript"); err != nil {
		dbtest.Missing(t, "what sdk/typescript depends on")
	}
	Succeeds(t, build())
	path, err := filepath.Abs(filepath.Join(sdkFolder, file))
	Succeeds(t, err)
	return path
}

// deploy gives a set of processes that ends with the test, and shows its logs after a failure.
func deploy(t *testing.T, built proctest.Commands, env ...string) *proctest.Deployment {
	t.Helper()
	d, err := proctest.NewDeployment(t.Context(), built, t.TempDir(), env...)
	Succeeds(t, err)
	t.Cleanup(func() {
		if d.Close(); t.Failed() {
			t.Log(d.Logs(40))
		}
	})
	return d
}

// run runs a process that must succeed, and gives its output.
func run(t *testing.T, p *proctest.Process, env ...string) string {
	t.Helper()
	Succeeds(t, p.Start(env...))
	if status, err := p.Wait(patiently(t)); err != nil || status != 0 {
		t.Fatalf("%s ended with status %d and error %v:\n%s", p.Name, status, err, p.Output())
	}
	return p.Output()
}

// patiently bounds one wait. A test that passes never uses it up.
func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func untilSays(t *testing.T, text func() string, word string) {
	t.Helper()
	Succeeds(t, proctest.Until(Context(t), func() error {
		if !strings.Contains(text(), word) {
			return fmt.Errorf("the process has not said %q", word)
		}
		return nil
	}))
}

func counters(t *testing.T, dsn string) *pgxpool.Pool {
	t.Helper()
	pool := Pool(t, dsn)
	_, err := pool.Exec(t.Context(), "CREATE TABLE counters (name text PRIMARY KEY, total bigint NOT NULL)")
	Succeeds(t, err)
	return pool
}
