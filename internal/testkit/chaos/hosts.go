package chaos

import (
	"context"
	"os"
	"slices"
)

// rolledOut is the file that makes a host start with the new code.
const rolledOut = "rolled-out"

// addHosts adds two replicas of the agent that runs the transfers which are functions.
func (w *world) addHosts(ctx context.Context) error {
	for _, name := range []string{"host-1", "host-2"} {
		urls, err := w.linkToNATS(ctx, name)
		if err != nil {
			return err
		}
		p, err := w.deployment.Server(ctx, name, w.hostProgram, "--nats", urls, "--new-if", w.deployment.Path(rolledOut))
		if err != nil {
			return err
		}
		t := processTarget(p, "/healthz", agentWeight)
		w.agents, w.hosts, w.targets = append(w.agents, p), append(w.hosts, t), append(w.targets, t)
	}
	return nil
}

// withRollout adds faults that give the hosts new code, one after the other, in the middle of the run.
func (w *world) withRollout(faults []fault, transfers int) []fault {
	for i, host := range w.hosts {
		rollOut := func(ctx context.Context, hold func()) error {
			if err := os.WriteFile(w.deployment.Path(rolledOut), nil, 0o600); err != nil {
				return err
			}
			return host.harms[0].apply(ctx, hold)
		}
		faults = append(faults, fault{after: transfers/2 + i*transfers/20, target: host, harm: harm{"new code", rollOut}})
	}
	slices.SortStableFunc(faults, func(a, b fault) int { return a.after - b.after })
	return faults
}
