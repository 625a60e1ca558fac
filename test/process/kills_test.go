//go:build long

package process

import (
	"fmt"
	"slices"
	"strings"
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

func TestLongRunOfABatchThatIsKilledAgainAndAgainAppliesEachRowOnce(t *testing.T) {
	t.Parallel()
	// The kills come at random strides, about 50 in all.
	const rows, stride = 10_000, 400
	for name, c := range map[string]struct{ agents, parallel int }{"in order": {1, 1}, "in parallel": {2, 32}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r, random := newRegister(t, c.agents), newRandom(t)
			batch := r.batch("load", rows, "--parallel", fmt.Sprint(c.parallel))
			kills := 0
			for goal := random.IntN(stride); goal < rows; goal += random.IntN(stride) {
				if !batch.Running() {
					must(t, batch.Start())
				}
				// Now and then it dies at once: while it starts, takes over or skips what is done.
				if kills++; random.IntN(8) > 0 {
					r.reach(batch, goal)
				}
				switch kills % 12 {
				case 4:
					r.coordinator.Kill()
					r.ready(r.coordinator)
				case 10:
					r.coordinator.Kill()
					batch.Kill()
					r.ready(r.coordinator)
				default:
					batch.Kill()
				}
			}
			batch.Kill()
			must(t, batch.Start())
			r.reach(batch, rows)
			exits(t, batch, 0, "resumes at row")
			r.holds(rows, c.parallel == 1)
			for line := range strings.Lines(batch.Log()) {
				if strings.HasPrefix(line, "--- exit status") && line != "--- exit status 0\n" {
					t.Errorf("a run ended by itself: %s", line)
				}
			}
			if runs(t, batch, 0, "has nothing to do").Output() != "" {
				t.Errorf("a finished batch printed %s", batch.Output())
			}
			r.holds(rows, c.parallel == 1)
			t.Logf("%d kills", kills)
		})
	}
}
