package main

import (
	"context"
	"time"
)

// onRealWork compares two loads on one deployment of separate processes.
func onRealWork(name, against string, inGo bool, goal float64, sides func(a *apart) (ours, theirs side)) comparison {
	c := comparison{name: name, against: against, targets: []target{rate(goal)}}
	c.start = func(ctx context.Context, later func(func())) ([2]side, error) {
		a, err := startApart(ctx, inGo, later)
		if err != nil {
			return [2]side{}, err
		}
		ours, theirs := sides(a)
		return [2]side{ours, theirs}, nil
	}
	return c
}

func realWork() []comparison {
	const bare, files, inGo = "bare loop, 32 clients", false, true
	hot := func(clients int, warmup time.Duration) func(*apart) (side, side) {
		return func(a *apart) (side, side) {
			crowd := at(clients, a.twoPhase(oneRow))
			crowd.Warmup = warmup
			return crowd, at(1, a.twoPhase(oneRow))
		}
	}
	twoPhase := func(pick rows) func(*apart) (side, side) {
		return func(a *apart) (side, side) { return at(192, a.twoPhase(pick)), at(bareClients, a.bare(true, pick)) }
	}
	saga := func(op string, pick rows) func(*apart) (side, side) {
		return func(a *apart) (side, side) { return at(192, a.saga(op, pick)), at(bareClients, a.bare(false, pick)) }
	}
	return []comparison{
		onRealWork("real: two-phase on one pair of rows, 256 clients", "one client", files, 1, hot(256, 3*time.Second)),
		onRealWork("real: two-phase on one pair of rows, 2,000 clients", "one client", files, 0.8, hot(2000, 10*time.Second)),
		onRealWork("real: other rows beside 256 clients on one pair, 32 clients", "without them", files, 0.5, func(a *apart) (side, side) {
			beside := at(32, a.twoPhase(uniform))
			beside.Warmup = 3 * time.Second
			beside.around = a.besideCrowd(256)
			return beside, at(32, a.twoPhase(uniform))
		}),
		onRealWork("real: two-phase, uniform, file agents, 192 clients", bare, files, 0.6, twoPhase(uniform)),
		onRealWork("real: two-phase, uniform, Go agents, 192 clients", bare, inGo, 0.6, twoPhase(uniform)),
		onRealWork("real: two-phase, skewed, file agents, 192 clients", bare, files, 0, twoPhase(skewed)),
		onRealWork("real: saga without batches, uniform, file agents, 192 clients", bare, files, 0, saga("move", uniform)),
		onRealWork("real: batched saga, uniform, file agents, 192 clients", bare, files, 1, saga("batched", uniform)),
		onRealWork("real: batched saga, uniform, Go agents, 192 clients", bare, inGo, 1, saga("batched", uniform)),
		onRealWork("real: batched saga, skewed, file agents, 192 clients", bare, files, 0, saga("batched", skewed)),
		onRealWork("real: batched saga on one pair of rows, 192 clients", "without batches", files, 5, func(a *apart) (side, side) {
			return at(192, a.saga("batched", oneRow)), at(192, a.saga("move", oneRow))
		}),
	}
}
