package process

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"
)

// SignalContext gives a context that ends at SIGTERM or SIGINT, so that the process can drain.
// A second signal exits at once with [ExitUnknown]. Call stop once, when the work is over.
func SignalContext(parent context.Context) (ctx context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(parent)
	signals, stopped := make(chan os.Signal, 2), make(chan struct{})
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	go func() {
		select {
		case first := <-signals:
			cancel(fmt.Errorf("signal: %s", first))
		case <-stopped:
			return
		}
		select {
		case <-signals:
			fmt.Fprintln(os.Stderr, "second signal: exiting without draining")
			os.Exit(ExitUnknown)
		case <-stopped:
		}
	}()
	return ctx, func() {
		signal.Stop(signals)
		close(stopped)
		cancel(nil)
	}
}
