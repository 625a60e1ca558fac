//go:build long

package process

import (
	"slices"
	"testing"
)

func TestLongRunLedgersAgreeWithCallersAfterRandomKillsUnderLoad(t *testing.T) {
	t.Parallel()
	b, random := newBank(t), newRandom(t)
	b.start()
	const theCaller = "caller"
	rounds := slices.Repeat([][]string{{coordinator}, {bankA}, {bankB}}, 2)
	rounds = append(rounds, []string{theCaller}, []string{bankA, bankB}, []string{coordinator, bankA, bankB, theCaller})
	random.Shuffle(len(rounds), func(i, j int) { rounds[i], rounds[j] = rounds[j], rounds[i] })
	for _, victims := range rounds {
		caller := b.underLoad(random)
		b.processes[theCaller] = caller
		for _, name := range victims {
			b.processes[name].Kill()
		}
		b.start()
		if slices.Contains(victims, theCaller) {
			b.hear(caller)
			must(t, caller.Start()) // The same ids again.
		}
		b.hear(caller)
	}
	b.audit()
}
