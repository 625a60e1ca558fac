package chaos

import (
	"context"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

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
