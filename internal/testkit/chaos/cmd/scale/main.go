// Command scale fills a coordinator's retention, and reports its heap, lookup time, takeover time
// and disk use on the way. Run it inside the module. It exits with 1 if the run fails, and with 2
// for a bad flag.
package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/pflag"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/chaos/scale"
)

func main() {
	var config scale.Config
	pflag.IntSliceVar(&config.Points, "points", []int{100_000, 1_000_000}, "`numbers` of finished transactions at which to measure")
	pflag.DurationVar(&config.Retention, "retention", 10*time.Second, "the retention to restart with at the end")
	pflag.DurationVar(&config.Timeout, "timeout", time.Hour, "when to give up")
	pflag.Parse()
	err := config.Validate()
	if pflag.NArg() > 0 {
		err = fmt.Errorf("%q is not a flag: see --help", pflag.Arg(0))
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "scale:", err)
		os.Exit(2)
	}
	ctx, stop := process.SignalContext(context.Background())
	err = scale.Run(ctx, config, os.Stdout)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "scale:", err)
		os.Exit(1)
	}
}
