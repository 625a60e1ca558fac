// Package live is a demo that stays up: a small shop with steady orders and one of each kind of
// trouble, to look at in the console. Its agents keep their data in memory.
package live

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/web/httpapi"
)

const invitation = `The console is at %s

A small shop takes orders, and four things have gone wrong:

  ` + inDoubtID + `   is in doubt: ledger committed, and lost its link before it could say so.
                 Force it either way, and the link heals to show whether you were right.
  ` + damagedID + `   is damaged: someone forced it the wrong way.
  ` + stuckID + `     is stuck, like the next eleven: a compensation keeps failing.
  ` + resyncID + `    is committed, but loyalty has yet to confirm that.

` + returnID + ` is a function that sleeps, and then waits for you. Send it the signal
"inspected" with the value true or false.

Ctrl-C ends the demo, and leaves nothing behind.
`

// Run serves the console until the context ends.
func Run(ctx context.Context, config process.HTTPConfig, out io.Writer) (err error) {
	if err := config.Check(); err != nil {
		return err
	}
	dir, err := os.MkdirTemp("", "syncpoint-demo-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	// The warnings would only repeat what the console shows.
	quiet := slog.New(slog.DiscardHandler)
	deployment, err := rig.New(ctx, dir, "", coordinator.Config{LinkTimeout: time.Second, Retention: time.Hour, Logger: quiet})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, deployment.Close()) }()
	api, err := httpapi.New(deployment.Conn, httpapi.Config{Ready: deployment.Coordinator.Ready})
	if err != nil {
		return err
	}
	defer api.Close()
	listener, err := process.ListenHTTP(ctx, config, api, quiet)
	if err != nil {
		return fmt.Errorf("%w (--console HOST:PORT sets the address)", err)
	}
	defer listener.Close()
	if err := play(ctx, &shop{rig: deployment}, out, listener.URL()); ctx.Err() == nil {
		return err
	}
	return nil
}

func play(ctx context.Context, s *shop, out io.Writer, url string) error {
	staging, cancel := context.WithTimeoutCause(ctx, 2*time.Minute, errors.New("setting the demo up took too long"))
	defer cancel()
	if err := s.open(staging); err != nil {
		return err
	}
	if err := s.stageTrouble(staging); err != nil {
		return err
	}
	if err := s.stageReturn(staging); err != nil {
		return err
	}
	if _, err := fmt.Fprintf(out, invitation, url); err != nil {
		return err
	}
	var running sync.WaitGroup
	running.Go(func() { s.healOnceForced(ctx) })
	s.takeOrders(ctx)
	running.Wait()
	return nil
}
