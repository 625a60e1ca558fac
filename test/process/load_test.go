package process

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

var seed = flag.Uint64("seed", 0, "seed for the transfers and kills under load; 0 picks one")

const batchSize = 120

func newRandom(t *testing.T) *rand.Rand {
	chosen := *seed
	if chosen == 0 {
		chosen = rand.Uint64()
	}
	t.Logf("repeat with -seed=%d", chosen)
	return rand.New(rand.NewPCG(chosen, 0))
}

// underLoad submits a batch, and returns when a random part of its first half has committed.
func (b *bank) underLoad(random *rand.Rand) (caller *proctest.Process) {
	b.t.Helper()
	batch := make([]transfer, batchSize)
	for i := range batch {
		batch[i] = transfer{id: fmt.Sprint("t-", len(b.transfers)+i), account: random.IntN(accounts), amount: 1 + random.IntN(99)}
		if random.IntN(4) == 0 {
			batch[i].lastAgent = bankB
		}
		if random.IntN(10) == 0 {
			batch[i].refusedBy = []string{bankA, bankB}[random.IntN(2)]
		}
	}
	const posted = "SELECT count(*) FROM entries"
	goal := b.ledgers[0].number(posted) + 1 + random.IntN(batchSize/2)
	caller = b.submit(batch...)
	eventually(b.t, func() error {
		if caller.Running() && b.ledgers[0].number(posted) < goal {
			return errors.New("the batch makes no progress")
		}
		return nil
	})
	return caller
}

func TestSIGTERMUnderLoadLosesNothing(t *testing.T) {
	t.Parallel()
	b, random := newBank(t), newRandom(t)
	b.start()
	for _, name := range servers {
		caller := b.underLoad(random)
		must(t, b.processes[name].Terminate(patiently(t)))
		for _, l := range b.ledgers {
			if l.name == name && l.prepared() > 0 {
				t.Errorf("%s has drained, and left prepared transactions", name)
			}
		}
		b.start()
		b.hear(caller)
	}
	b.audit()
}

func TestAReplicaFinishesTheWorkOfASiblingThatStaysDead(t *testing.T) {
	t.Parallel()
	b, random := newBank(t), newRandom(t)
	b.start()
	for _, l := range b.ledgers {
		replica, err := b.Agent(t.Context(), l.name, l.file)
		must(t, err)
		must(t, replica.Start())
		must(t, replica.WaitReady(patiently(t)))
		caller := b.underLoad(random)
		b.processes[l.name].Kill()
		b.hear(caller)
	}
	b.audit()
}
