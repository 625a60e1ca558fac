//go:build unix

package chaos

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/chaos"
	"github.com/syncpoint-go/syncpoint/internal/testkit/dbtest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestNoFaultOfAShortRunSplitsAnOutcome(t *testing.T) {
	runChaos(t, chaos.Config{Seed: 1, Transactions: 3000, Faults: 10, Callers: 32, Timeout: 10 * time.Minute})
}

func TestCallersTablesAndTheBinaryLogAgreeAfterFailoversAndKills(t *testing.T) {
	report := runChaos(t, chaos.Config{Seed: 1, Transactions: 600, Faults: 6, Callers: 16, OnlyDatabases: true, Timeout: 10 * time.Minute})
	if report.Faults["failover"] == 0 || report.Logged == 0 {
		t.Error("the run had no failover, or its audit no binary log")
	}
}

func TestFunctionsEndWholeUnderKillsAndARolloutOfNewCode(t *testing.T) {
	report := runChaos(t, chaos.Config{
		Seed: 1, Transactions: 1000, Faults: 10, Callers: 32, OnlyFunctions: true, Timeout: 10 * time.Minute,
	})
	if report.Faults["new code"] != 2 || report.Faults["kill -9"] == 0 || report.Told[protocol.Compensated] == 0 {
		t.Error("the run had no rollout, no kill or no compensation")
	}
}

func runChaos(t *testing.T, config chaos.Config) chaos.Report {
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
