// Command host runs the function of the chaos run's transfers, in the version that a file names when it starts.
package main

import (
	"context"
	"encoding/json"
	"flag"
	"log"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var (
	transfer = flow.Define[[]protocol.Branch, struct{}]("host", "transfer")
	post     = flow.Define[protocol.Branch, struct{}]("host", "post")
)

func step(f *flow.Run, name string, call protocol.Branch) (struct{}, error) {
	_, err := flow.Step(f, name, protocol.Op[json.RawMessage, json.RawMessage](call.Agent, call.Op), call.Args)
	return struct{}{}, err
}

func oldCode(f *flow.Run, calls []protocol.Branch) (struct{}, error) {
	if _, err := step(f, "debit", calls[0]); err != nil {
		return struct{}{}, err
	}
	// Many are asleep when the code changes.
	flow.Sleep(f, "pause", 100*time.Millisecond)
	return step(f, "credit", calls[1])
}

// newCode adds a step ahead of those that have run, and gives the credit to a child saga.
func newCode(f *flow.Run, calls []protocol.Branch) (struct{}, error) {
	flow.Sleep(f, "added", time.Millisecond)
	if _, err := step(f, "debit", calls[0]); err != nil {
		return struct{}{}, err
	}
	flow.Sleep(f, "pause", 100*time.Millisecond)
	if flow.Since(f, "children") {
		return flow.Child(f, "credit by a child", post, calls[1])
	}
	return step(f, "credit", calls[1])
}

func main() {
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	urls, address, rolledOut := flag.String("nats", "", ""), flag.String("http", "", ""), flag.String("new-if", "", "")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	conn, err := process.Connect(*urls, "host", slog.Default())
	if err != nil {
		return err
	}
	defer conn.Close()
	host := agent.New(conn, "host", external.New(0), agent.Config{})
	if _, err := os.Stat(*rolledOut); err == nil {
		agent.Host(host, transfer, newCode)
		agent.Host(host, post, func(f *flow.Run, call protocol.Branch) (struct{}, error) { return step(f, "post", call) })
	} else {
		agent.Host(host, transfer, oldCode)
	}
	http.HandleFunc("/healthz", process.Alive)
	http.Handle("/readyz", process.Ready(host.Ready))
	go func() { log.Fatal((&http.Server{Addr: *address, ReadHeaderTimeout: time.Second}).ListenAndServe()) }()
	return host.Run(process.WithCrashPoint(ctx))
}
