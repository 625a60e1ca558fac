package chaos

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/proctest"
)

// These build when first asked.
var (
	commands   func() (proctest.Commands, error)
	natsServer func() (proctest.NATS, error)
)

func TestMain(m *testing.M) {
	dir, err := os.MkdirTemp("", "syncpoint-commands-")
	if err != nil {
		panic(err)
	}
	commands = sync.OnceValues(func() (proctest.Commands, error) { return proctest.Build(context.Background(), dir) })
	natsServer = sync.OnceValues(func() (proctest.NATS, error) { return proctest.BuildNATS(context.Background(), dir) })
	m.Run()
	if err := os.RemoveAll(dir); err != nil {
		fmt.Fprintln(os.Stderr, "clean up:", err)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patiently bounds one wait. The bound is generous, as a test that passes never uses it up.
func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func eventually(t *testing.T, condition func() error) {
	t.Helper()
	must(t, proctest.Until(patiently(t), condition))
}
