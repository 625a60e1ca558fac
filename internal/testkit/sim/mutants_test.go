//go:build mutants

package sim_test

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// mutants break each safety rule on purpose. Each needs a build of its own, so they run with
// `make mutants`, and not with the other tests.
var mutants = []struct{ name, file, old, broken string }{
	{
		"a decision is announced before it is journalled", "coord/engine/kernel/outbox.go",
		"if !k.IsDurable(g) {",
		"if false {",
	},
	{
		"a presumed rollback is announced without an append", "coord/engine/twophase/receive.go",
		"stored := m.k.Barrier()",
		"stored := kernel.Open",
	},
	{
		"a handoff is not journalled", "coord/engine/twophase/lastagent.go",
		"t.journal()\n\tt.announce(event)",
		"t.announce(event)",
	},
	{
		"a step is sent before it is journalled", "coord/engine/saga/kind_call.go",
		"st.k.Emit(st.saga.gate, send)",
		"st.k.Emit(0, send)",
	},
	{
		"a subordinate's yes is not journalled", "coord/engine/twophase/subordinate.go",
		"t.journal()\n\tt.announce(event)",
		"t.announce(event)",
	},
	{
		"a resync about an undecided attempt gets a rollback", "coord/engine/twophase/receive.go",
		"replyTo(b.Agent, r, protocol.KindPending)",
		"replyTo(b.Agent, r, protocol.KindRollback)",
	},
	{
		"a timeout overrules a decision", "coord/engine/twophase/advance.go",
		"case t.State == protocol.StatePreparing:",
		"case t.State == protocol.StateCommitting && t.k.Now.After(t.voteBy):\n" +
			"\t\tt.Decision = \"\"\n" +
			"\t\tt.decide(protocol.RolledBack, &protocol.Reason{})\n" +
			"\tcase t.State == protocol.StatePreparing:",
	},
	{
		"a deposed owner goes on", "wire/fence/fence.go",
		"return ErrFenced",
		"return nil",
	},
	{
		"the end of a job fences nothing", "coord/engine/job/members.go",
		"return run != nil && m.jobs",
		"return false && m.jobs",
	},
	{
		"an append that timed out counts as stored", "wire/fence/fence.go",
		"if err == nil {",
		"if true {",
	},
	{
		"a commit whose connection broke counts as failed", "participant/work/onephase.go",
		"if r.Insist || (isTransient && !spent) {\n\t\treturn failure(err)",
		"if isTransient && !r.Insist {\n" +
			"\t\treturn acknowledge(protocol.RolledBack, detail{Reason: reason})\n" +
			"\t} else if r.Insist {\n" +
			"\t\treturn failure(err)",
	},
	{
		"a refusal is said and not stored", "participant/work/onephase.go",
		"w.Resource.Mark(ctx, r.BranchKey, marker(resource.StateRolledBack, detail{Reason: reason}))",
		"marker(resource.StateRolledBack, detail{Reason: reason}), ctx.Err()",
	},
	{
		"a compensation that comes first leaves no marker", "participant/work/finish.go",
		"stored, err := w.Resource.Mark(ctx, r.BranchKey, barred)\n",
		"stored, err := w.Resource.Read(ctx, r.BranchKey)\n\tif errors.Is(err, resource.ErrNoMarker) {\n\t\treturn false, nil\n\t}\n",
	},
	{
		"work from below the watermark is done", "../agent/memory/memory.go",
		"return key.Attempt < s.watermarks",
		"return s.markers[key].State != \"\" && key.Attempt < s.watermarks",
	},
	{
		"the watermark passes unfinished attempts", "coord/engine/upkeep.go",
		"if !keeps || !h.lasting {",
		"if false {",
	},
	{
		"the watermark passes a saga that waits, and makes no exception", "coord/engine/upkeep.go",
		"From: s.swept, Keep: keep,",
		"From: s.swept,",
	},
	{
		"the journal is trimmed past unfinished work", "coord/engine/format/live.go",
		"return l.places[0].sequence",
		"return l.places[len(l.places)-1].sequence",
	},
	{
		"a step that ran after it was marked is kept quiet", "coord/engine/saga/damage.go",
		"ran := r.Outcome == protocol.Committed && !st.isBeingUndone()",
		"ran := false",
	},
	{
		"a marker is reported before it is durable", "testkit/sim/database.go",
		"return stored, d.agent.confirm()",
		"return stored, nil",
	},
	{
		"a marker that stops the work is taken for its commit", "participant/work/onephase.go",
		"return w.answerAsStored(w.Resource.Read(ctx, r.BranchKey))",
		"return acknowledge(protocol.Committed, detail{})",
	},
	{
		"one-phase work that comes back prepared is left so", "participant/work/forced.go",
		"_ = w.Resource.Finish(ctx, key, true)",
		"_ = key",
	},
	{
		"a replica drops an argument that it does not know", "participant/work/session.go",
		"if operation.Ignores != nil {",
		"if false {",
	},
	{
		"an id that may have expired is taken for a new one", "coord/engine/kernel/recovery.go",
		"return c.SinceMillis != 0 && c.SinceMillis < horizon",
		"return horizon < 0",
	},
	{
		"a two-phase step runs again after a restore", "coord/engine/saga/kind_twophase.go",
		"case st.Doubtful:",
		"case false:",
	},
	{
		"the absence of an entry is trusted before its witnesses are heard", "coord/engine/kernel/recovery.go",
		"if !k.Made(attempt) {",
		"if false {",
	},
	{
		"a compensation that ran after it was done by hand is kept quiet", "coord/engine/saga/damage.go",
		"case undone && state == protocol.StateCompensated:",
		"case false:",
	},
	{
		"a step that shares a transaction leaves no marker", "participant/work/shared.go",
		"sharer.MarkToo(m.Record.BranchKey, marker(resource.StateCommitted, done))",
		"_ = done",
	},
	{
		"a shared commit that fails counts as done", "participant/work/shared.go",
		"if err != nil && !errors.Is(err, fault.ErrCrashed) {",
		"if err = nil; errors.Is(err, fault.ErrCrashed) {",
	},
	{
		"lost work passes for none", "participant/work/session.go",
		"if r.Session != \"\" || r.Done > 0 {",
		"if false {",
	},
}

func TestSimulatorCatchesEachBrokenRule(t *testing.T) {
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			path, err := filepath.Abs(filepath.Join("..", "..", m.file))
			check(t, err)
			source, err := os.ReadFile(path)
			check(t, err)
			if strings.Count(string(source), m.old) != 1 {
				t.Fatalf("%s does not have %q exactly once", m.file, m.old)
			}
			mutated, overlay := filepath.Join(t.TempDir(), "mutant.go"), filepath.Join(t.TempDir(), "overlay.json")
			replace, err := json.Marshal(map[string]map[string]string{"Replace": {path: mutated}})
			check(t, err)
			check(t, os.WriteFile(mutated, []byte(strings.Replace(string(source), m.old, m.broken, 1)), 0o600))
			check(t, os.WriteFile(overlay, replace, 0o600))
			simulate := []string{"test", "-vet=off", "-overlay", overlay, "-run", "NoFault", ".", "-seeds", "100000"}
			output, _ := exec.CommandContext(t.Context(), "go", simulate...).CombinedOutput()
			caught := regexp.MustCompile(`seed \d+: .*`).Find(output)
			if caught == nil {
				t.Fatalf("it was not caught:\n%.500s", output)
			}
			t.Logf("%s", caught)
		})
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
