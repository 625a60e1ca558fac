//go:build unix

package chaos

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/chaos"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestNoFaultOfAShortRunSplitsAnOutcome(t *testing.T) {
	runChaos(t, chaos.Config{Seed: 1, Transactions: 1000, Faults: 10, Callers: 32, Timeout: 10 * time.Minute})
}

func runChaos(t *testing.T, config chaos.Config) chaos.Report {
	proctest.SkipIfShort(t)
	report, err := chaos.Run(t.Context(), config)
	if errors.Is(err, dbtest.ErrNotInstalled) {
		must(t, os.RemoveAll(report.Logs))
		// These skip or fail, as every other test then does.
		dbtest.Private(t, dbtest.Postgres)
		dbtest.Private(t, dbtest.MariaDB)
	}
	t.Logf("\n%s", report)
	must(t, err)
	if done := report.Told[protocol.Committed] + report.Told[protocol.Completed]; done < config.Transactions/2 {
		t.Errorf("only %d transfers were done, which leaves the audit little to check", done)
	}
	return report
}
