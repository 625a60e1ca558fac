// Command chaos breaks a deployment of real processes under load, and audits its databases.
// Run it inside the module, with PostgreSQL and MariaDB installed. It exits with 1 if the run
// fails, and with 2 for a bad flag.
package main

import (
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/chaos"
)

func main() {
	config := chaos.Config{Progress: os.Stderr}
	flag.Uint64Var(&config.Seed, "seed", 0, "fixes the transactions and the faults (default: a random one)")
	flag.IntVar(&config.Transactions, "transactions", 10_000, "how many transactions to run")
	flag.IntVar(&config.Faults, "faults", 20, "how many faults to spread over them")
	flag.BoolVar(&config.OnlyFunctions, "only-functions", false, "run only functions, and harm only hosts, agents and coordinators")
	flag.BoolVar(&config.OnlyDatabases, "only-databases", false, "only kill the databases and fail them over")
	flag.IntVar(&config.Callers, "callers", 256, "how many transactions run at once")
	flag.DurationVar(&config.Timeout, "timeout", time.Hour, "when to give up")
	flag.Parse()
	err := config.Validate()
	if flag.NArg() > 0 {
		err = fmt.Errorf("%q is not a flag: see -help", flag.Arg(0))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(2)
	}
	if config.Seed == 0 {
		config.Seed = 1 + rand.Uint64N(1e9) //nolint:gosec // A seed is no secret.
	}
	fmt.Fprintf(os.Stderr, "chaos -seed %d -transactions %d -faults %d\n", config.Seed, config.Transactions, config.Faults)

	ctx, stop := process.SignalContext(context.Background())
	report, err := chaos.Run(ctx, config)
	stop()
	fmt.Print(report)
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}
