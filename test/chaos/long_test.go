//go:build unix && long

package chaos

import (
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/chaos"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// `make chaos` picks these by their prefix.

func TestLongRunCallersTablesAndTheBinaryLogAgreeAfterFailoversAndKills(t *testing.T) {
	report := runChaos(t, chaos.Config{Seed: 1, Transactions: 600, Faults: 6, Callers: 16, OnlyDatabases: true, Timeout: 10 * time.Minute})
	if report.Faults["failover"] == 0 || report.Logged == 0 {
		t.Error("the run had no failover, or its audit no binary log")
	}
}

func TestLongRunFunctionsEndWholeUnderKillsAndARolloutOfNewCode(t *testing.T) {
	report := runChaos(t, chaos.Config{
		Seed: 1, Transactions: 1000, Faults: 10, Callers: 32, OnlyFunctions: true, Timeout: 10 * time.Minute,
	})
	if report.Faults["new code"] != 2 || report.Faults["kill -9"] == 0 || report.Told[protocol.Compensated] == 0 {
		t.Error("the run had no rollout, no kill or no compensation")
	}
}
