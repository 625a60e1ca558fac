// Package chaos runs transfers between PostgreSQL with a synchronous standby and MariaDB with a
// binary log, through real processes on loopback. It kills and pauses them, cuts their links,
// fails PostgreSQL over, and rolls out new code for the transfers that are functions. Then it heals everything,
// and audits the databases against what the callers
// were told, and against the binary log.
//
// A seed fixes the transfers and the faults, but not how the processes interleave.
package chaos

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"time"
)

// Config describes a run.
type Config struct {
	Seed         uint64
	Transactions int
	Faults       int
	// OnlyDatabases leaves out all faults but the kills and failovers of the databases.
	OnlyDatabases bool
	// OnlyFunctions makes each transfer a saga's function, and has faults hit only hosts, agents and coordinators.
	OnlyFunctions bool
	// Callers is how many transactions run at once.
	Callers int
	// Timeout bounds the whole run.
	Timeout time.Duration
	// Progress gets a line for each fault. It may be nil.
	Progress io.Writer
}

// The outcome of each transfer stays in memory for the audit.
const (
	maxTransactions = 10_000_000
	maxCallers      = 1024
)

// Validate checks the settings.
func (c Config) Validate() error {
	switch {
	case c.Transactions < 1 || c.Transactions > maxTransactions:
		return fmt.Errorf("transactions is %d: it must be between 1 and %d", c.Transactions, maxTransactions)
	case c.Faults < 0 || c.Faults > c.Transactions:
		return fmt.Errorf("faults is %d: it must be between 0 and the number of transactions", c.Faults)
	case c.Callers < 1 || c.Callers > maxCallers:
		return fmt.Errorf("callers is %d: it must be between 1 and %d", c.Callers, maxCallers)
	case c.Timeout <= 0:
		return fmt.Errorf("timeout is %s: it must be above zero", c.Timeout)
	}
	return nil
}

// Run builds the programs, makes a run and stops all that it started. The working directory must
// be inside the module. The error is nil only if the run ended and the audit found nothing;
// otherwise the report names the folder in which the logs are kept.
func Run(ctx context.Context, config Config) (report Report, err error) {
	report.Seed = config.Seed
	if err := config.Validate(); err != nil {
		return report, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, config.Timeout, fmt.Errorf("the run took more than %s", config.Timeout))
	defer cancel()
	dir, err := os.MkdirTemp("", "syncpoint-chaos-")
	if err != nil {
		return report, err
	}
	w, err := startWorld(ctx, dir)
	if err == nil {
		err = w.run(ctx, config, &report)
	}
	err = errors.Join(err, w.close())
	if err == nil && len(report.Findings) > 0 {
		err = fmt.Errorf("the audit has %d findings", len(report.Findings))
	}
	if err != nil {
		report.Logs = dir
		return report, err
	}
	return report, os.RemoveAll(dir)
}

func (w *world) run(ctx context.Context, config Config, report *Report) error {
	started := time.Now()
	l := newLoad(w.client, planTransfers(config.Seed, config.Transactions))
	for i := range l.transfers {
		if config.OnlyFunctions {
			l.transfers[i].style = function
		}
	}
	injector := &injector{load: l, log: w.log, progress: config.Progress}

	targets := slices.DeleteFunc(slices.Clone(w.targets), func(t *target) bool {
		return (config.OnlyDatabases && !t.database) || (config.OnlyFunctions && !t.ours)
	})

	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var work sync.WaitGroup
	work.Go(func() {
		faults := w.withRollout(planFaults(config.Seed, config.Faults, config.Transactions, targets), config.Transactions)
		if err := injector.run(running, faults); err != nil {
			stop(err)
		}
	})
	if err := l.run(running, config.Callers); err != nil {
		stop(err)
	}
	work.Wait()
	report.Faults, report.Overlapping = injector.done, injector.overlapping
	report.Duration, report.LongestStall = time.Since(started), l.longestStall
	report.count(l.transfers)
	if running.Err() != nil {
		return errors.Join(context.Cause(running), w.explain(context.WithoutCancel(ctx)))
	}

	// An audit of what did not settle still shows what is wrong with it.
	unsettled := w.settle(ctx, report)
	findings, err := w.audit(ctx, l.transfers)
	logged, logErr := w.banks[1].auditLog(ctx, report)
	report.Findings = slices.Concat(findings, logged)
	return errors.Join(unsettled, err, logErr)
}
