package main

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/flow"
	"github.com/syncpoint-go/syncpoint/internal/command/bench"
	"github.com/syncpoint-go/syncpoint/internal/embedded/rig"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var (
	// inARow runs the given number of empty steps, at two agents in turn.
	inARow  = flow.Define[int, int]("host", "in a row")
	waiter  = flow.Define[int, int]("host", "waiter")
	nothing = []protocol.Signature[bench.Move, struct{}]{{Agent: "agent-1", Name: "nothing"}, {Agent: "agent-2", Name: "nothing"}}
)

const wakeUp flow.Signal[int] = "wake up"

// deployHost adds an agent that hosts the functions. The counter waiting counts the functions that have reached
// their wait.
func deployHost(ctx context.Context, clients int, later func(func()), waiting *atomic.Int64) (*bench.Deployment, error) {
	d, err := deploy(ctx, clients, later, nil)
	if err != nil {
		return nil, err
	}
	_, _, err = rig.AddAgent(ctx, d.Rig(), "host", external.New(0), agent.Config{}, func(host *agent.Agent[external.NoTx]) {
		agent.Host(host, inARow, func(f *flow.Run, steps int) (int, error) {
			for i := range steps {
				if _, err := flow.Step(f, strconv.Itoa(i), nothing[i%2], bench.Move{Account: i, Amount: 30}); err != nil {
					return i, err
				}
			}
			return steps, nil
		})
		agent.Host(host, waiter, func(f *flow.Run, _ int) (int, error) {
			waiting.Add(1)
			return wakeUp.Wait(f, 72*time.Hour)
		})
	})
	return d, err
}

func runSteps(d *bench.Deployment, steps int) bench.Operation {
	return func(ctx context.Context, client int) error {
		_, err := inARow.Run(ctx, d.Client(client), "", steps)
		return err
	}
}

func functionAgainstDBOS(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	if theirs, err = startDBOS(ctx, clients, later); err != nil {
		return nil, nil, err
	}
	d, err := deployHost(ctx, clients, later, nil)
	return runSteps(d, 2), theirs, err
}

func longAgainstShortFunction(ctx context.Context, clients int, later func(func())) (ours, theirs bench.Operation, err error) {
	d, err := deployHost(ctx, clients, later, nil)
	return runSteps(d, 1000), runSteps(d, 100), err
}

const (
	longFunctionCase = "empty: function of 1,000 steps, 1 client"
	waitersCase      = "100,000 functions that wait"
	waiters          = 100_000
)

// countGoroutines compares the whole process, with its host, coordinator and NATS, before and after the functions start.
func countGoroutines(ctx context.Context, later func(func())) error {
	const clients = 64
	var waiting atomic.Int64
	d, err := deployHost(ctx, clients, later, &waiting)
	if err != nil {
		return err
	}
	before, heapBefore := settledProcess()
	var starting errgroup.Group
	for client := range clients {
		starting.Go(func() (err error) {
			for i := client; i < waiters && err == nil; i += clients {
				_, err = d.Client(client).Start(ctx, waiter.Transaction(strconv.Itoa(i), 0))
			}
			return err
		})
	}
	if err := starting.Wait(); err != nil {
		return err
	}
	for waiting.Load() < waiters && ctx.Err() == nil {
		time.Sleep(100 * time.Millisecond)
	}
	after, heapAfter := settledProcess()
	// A function that has waited must still be able to continue.
	if err := wakeUp.Send(ctx, d.Client(0), "0", 1); err != nil {
		return err
	}
	if _, err := d.Client(0).Await(ctx, "0"); err != nil {
		return err
	}
	verdict := map[bool]string{true: "met", false: "MISSED"}[after-before < waiters/1000]
	fmt.Printf("%s\n  goroutines %d before, %d after; fewer than 1 more for each 1,000: %s\n  heap %d bytes for each\n\n",
		waitersCase, before, after, verdict, (heapAfter-heapBefore)/waiters)
	return nil
}

// settledProcess waits for the pools of idle goroutines to shrink.
func settledProcess() (goroutines int, heap uint64) {
	time.Sleep(15 * time.Second)
	runtime.GC()
	var memory runtime.MemStats
	runtime.ReadMemStats(&memory)
	return runtime.NumGoroutine(), memory.HeapAlloc
}
