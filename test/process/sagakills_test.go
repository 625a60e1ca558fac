//go:build long

package process

import (
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// loadedSagaBank is a sagaBank that remembers the sagas that it was given, for the audit.
type loadedSagaBank struct {
	*sagaBank
	sagas []plannedSaga
}

// plannedSaga is a saga, with what each of its steps posts.
type plannedSaga struct {
	protocol.Transaction
	// postings has, for each step, its amount at each bank. Amounts are above zero.
	postings []map[string]int
	// refused is the index of a step that uses an account that does not exist, or -1.
	refused int
}

func entryOf(id string, step int) string { return fmt.Sprint(id, "/", step) }

// planSaga makes four steps. Some sagas have a pivot, a two-phase step, two steps side by side, or a refusal.
func planSaga(id string, random *rand.Rand) plannedSaga {
	const steps = 4
	sometimes := func(among int) int {
		if random.IntN(3) > 0 {
			return -1
		}
		return random.IntN(among)
	}
	pivot, twoPhase := sometimes(steps), sometimes(steps)
	saga := plannedSaga{Transaction: protocol.Transaction{ID: id}, refused: sometimes(steps)}
	if pivot >= 0 {
		// A step after the pivot would be tried for ever.
		saga.refused = min(saga.refused, pivot)
	}
	for i := range steps {
		banks := []string{bankA, bankB, bankC}
		random.Shuffle(len(banks), func(x, y int) { banks[x], banks[y] = banks[y], banks[x] })
		account, amount := random.IntN(accounts), 1+random.IntN(99)
		post := func(bank string, amount int) protocol.Branch {
			args := map[string]any{"transfer": entryOf(id, i), "account": account, "amount": amount}
			if i == saga.refused && bank == banks[0] {
				args["account"] = accounts
			}
			return protocol.Call(bank, "post", args)
		}
		step, posted := post(banks[0], amount).As(""), map[string]int{banks[0]: amount}
		if i == twoPhase {
			step, posted[banks[1]] = protocol.Step{}, amount
			for _, bank := range banks[:2] {
				step.Branches, step.Undo = append(step.Branches, post(bank, amount)), append(step.Undo, post(bank, -amount))
			}
		}
		step.Pivot = i == pivot
		saga.Steps, saga.postings = append(saga.Steps, step), append(saga.postings, posted)
	}
	if pivot != 0 && pivot != 1 && random.IntN(3) == 0 {
		saga.Steps[1].After, saga.Steps[2].After = []string{}, []string{"step-1", "step-2"}
	}
	return saga
}

// underLoad submits a batch, and returns after a random number of its steps.
func (b *loadedSagaBank) underLoad(random *rand.Rand) *proctest.Process {
	b.t.Helper()
	const sagas = 48
	var lines strings.Builder
	for range sagas {
		saga := planSaga(fmt.Sprint("s-", len(b.sagas)), random)
		must(b.t, json.NewEncoder(&lines).Encode(saga.Transaction))
		b.sagas = append(b.sagas, saga)
	}
	path, err := b.WriteFile("sagas-*.jsonl", lines.String())
	must(b.t, err)
	const posted = "SELECT count(*) FROM entries"
	goal := b.ledgers[0].number(posted) + 1 + random.IntN(sagas*3/4)
	caller := b.Client("submit", path, "--json", "--parallel", "12")
	must(b.t, caller.Start())
	eventually(b.t, func() error {
		if caller.Running() && b.ledgers[0].number(posted) < goal {
			return errors.New("the sagas make no progress")
		}
		return nil
	})
	return caller
}

// audit compares the ledgers with what callers were told. No failure here uses up a step's
// tries, so only a refusal is a reason to compensate.
func (b *loadedSagaBank) audit() {
	b.t.Helper()
	// With no transfers to compare, this checks that nothing is left open, and the balances.
	b.bank.audit()
	entries := map[string]map[string][]int{}
	for _, l := range b.ledgers {
		entries[l.name] = l.entries()
	}
	for _, saga := range b.sagas {
		result, want := b.results[saga.ID], protocol.Completed
		if saga.refused >= 0 {
			want = protocol.Compensated
		}
		if result.Outcome != want {
			b.t.Errorf("%s: the caller was told %q (%v), want %q", saga.ID, result.Outcome, result.Reason, want)
			continue
		}
		for i, step := range result.Steps {
			var found []int
			for bank, amount := range saga.postings[i] {
				posted := slices.Sorted(slices.Values(entries[bank][entryOf(saga.ID, i)]))
				if !fits(want, step.State, amount, posted) {
					b.t.Errorf("%s is %s, and %s of %d is %s, but %s has %v", saga.ID, want, step.Name, amount, step.State, bank, posted)
				}
				found = append(found, len(posted))
			}
			if slices.Min(found) != slices.Max(found) {
				b.t.Errorf("%s: the two-phase %s is split", saga.ID, step.Name)
			}
		}
	}
}

// fits reports whether a step's sorted entries are those that its state calls for.
func fits(outcome protocol.Outcome, state protocol.State, amount int, posted []int) bool {
	switch {
	case outcome == protocol.Completed:
		return state == protocol.StateCompleted && slices.Equal(posted, []int{amount})
	case state == protocol.StateCompensated:
		// A compensation that comes before its step does nothing, and bars the step.
		return len(posted) == 0 || slices.Equal(posted, []int{-amount, amount})
	default:
		return (state == protocol.StateRefused || state == protocol.StateSkipped) && len(posted) == 0
	}
}

func TestLongRunSagasEndCompletedOrFullyCompensatedAfterRandomKillsUnderLoad(t *testing.T) {
	t.Parallel()
	b, random := &loadedSagaBank{sagaBank: newSagaBank(t)}, newRandom(t)
	b.start()
	rounds := [][]string{{coordinator}, {coordinator}, {bankA}, {bankB}, {bankC}, {bankA, bankB, bankC}, b.names}
	random.Shuffle(len(rounds), func(i, j int) { rounds[i], rounds[j] = rounds[j], rounds[i] })
	for _, victims := range rounds {
		caller := b.underLoad(random)
		for _, name := range victims {
			b.processes[name].Kill()
		}
		b.start()
		b.hear(caller)
	}
	b.audit()
}
