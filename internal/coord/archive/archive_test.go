package archive_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/archive"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) *archive.Archive {
	t.Helper()
	a, err := archive.Open(dir, time.Hour)
	check(t, err)
	t.Cleanup(func() { check(t, a.Close()) })
	return a
}

func attempt(sequence uint64) string { return fmt.Sprintf("01900000-0000-7000-8000-%012d", sequence) }

// add indexes the id as committed at the given age, and flushes the index.
func add(t *testing.T, a *archive.Archive, id string, sequence uint64, age time.Duration) {
	t.Helper()
	finished := &format.Finished{Result: protocol.Result{ID: id, Attempt: attempt(sequence), Outcome: protocol.Committed}, Commits: 5}
	a.Add([]*format.Entry{{Finished: finished}}, protocol.Sighting{Position: protocol.Position{Sequence: sequence}}, time.Now().Add(-age))
	check(t, a.Flush())
}

func files(t *testing.T, dir string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, "*.index"))
	check(t, err)
	return paths
}

func TestIndexOutlivesARestartAndDropsExpiredFiles(t *testing.T) {
	dir := t.TempDir()
	a := open(t, dir)
	add(t, a, "expired", 1, 2*time.Hour)
	add(t, a, "older", 2, 50*time.Minute)
	add(t, a, "newer", 3, 0)
	check(t, a.Close())

	a = open(t, dir)
	want := kernel.Pointer{Attempt: attempt(2), Sequence: 2, Outcome: protocol.Committed, Commits: 5}
	byID, _ := a.ByID("older")
	byAttempt, _ := a.ByAttempt(attempt(2))
	listed, err := a.List(archive.Query{Below: attempt(3), Limit: 10, Outcome: protocol.Committed})
	check(t, err)
	if byID != want || byAttempt != want || len(listed) != 1 || listed[0] != want {
		t.Errorf("got %+v by id, %+v by attempt and %+v in the list, want %+v", byID, byAttempt, listed, want)
	}
	if _, found := a.ByID("expired"); found || len(files(t, dir)) != 2 || a.Position().Sequence != 3 {
		t.Errorf("the expired id is found: %t; files: %v; position: %+v", found, files(t, dir), a.Position())
	}
}

func TestDamagedFileEmptiesTheIndexSoThatItIsRebuilt(t *testing.T) {
	dir := t.TempDir()
	a := open(t, dir)
	add(t, a, "older", 1, 50*time.Minute)
	add(t, a, "newer", 2, 0)
	check(t, a.Close())
	check(t, os.WriteFile(files(t, dir)[0], []byte(strings.Repeat("x", 64<<10)), 0o600))
	if position := open(t, dir).Position(); position.Sequence != 0 || len(files(t, dir)) != 0 {
		t.Errorf("the index stands at %+v with files %v, want it empty", position, files(t, dir))
	}
}

func TestSecondUserOfAFolderIsRefused(t *testing.T) {
	dir := t.TempDir()
	add(t, open(t, dir), "t", 1, 0)
	_, err := archive.Open(dir, time.Hour)
	if err == nil || !strings.Contains(err.Error(), "another coordinator") || len(files(t, dir)) != 1 {
		t.Errorf("the error is %v with files %v, want a refusal that deletes nothing", err, files(t, dir))
	}
}

func TestIDsAreFoundInWhateverOrderTheyCame(t *testing.T) {
	dir := t.TempDir()
	a, ids := open(t, dir), []string{"m", "z", "a", "zz", "é", "n"}
	wantFound := func(count int) {
		t.Helper()
		for i, id := range ids {
			if pointer, found := a.ByID(id); found != (i < count) || (found && pointer.Attempt != attempt(uint64(i+1))) {
				t.Errorf("with %d ids added, %q gave %+v, %t", count, id, pointer, found)
			}
		}
	}
	for i, id := range ids {
		add(t, a, id, uint64(i+1), 0)
		wantFound(i + 1)
		if i%2 == 1 {
			check(t, a.Close())
			a = open(t, dir)
			wantFound(i + 1)
		}
	}
}
