//go:build unix

package process

import (
	"fmt"
	"strings"
	"testing"
)

func TestAFrozenAgentIsWaitedForWhileTheOtherKeepsItsBranchPrepared(t *testing.T) {
	t.Parallel()
	b := newBank(t)
	b.start()
	must(t, b.processes[bankB].Pause())
	caller := b.submit(transfer{id: "slow", amount: 30})
	agents := b.Client("agents", "--json")
	eventually(t, func() error {
		must(t, agents.Start())
		_, err := agents.Wait(patiently(t))
		must(t, err)
		if prepared := b.ledgers[0].prepared(); prepared != 1 || !strings.Contains(agents.Output(), `"online":false`) {
			return fmt.Errorf("%d are prepared, and the agents are %s", prepared, agents.Output())
		}
		return nil
	})
	if !caller.Running() {
		t.Errorf("the caller did not wait: %s", caller.Output())
	}
	must(t, b.processes[bankB].Resume())
	b.hear(caller)
	b.audit()
}
