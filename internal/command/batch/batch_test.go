package batch

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/job"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// scripted is a job that keeps progress as a coordinator does, and remembers no id, as after the
// retention time. Its script decides each row: nil commits it.
type scripted struct {
	t      *testing.T
	script func(number uint64, tx protocol.Transaction) error
	landed func(Tally)

	mu       sync.Mutex
	progress protocol.JobProgress
	notes    []string
}

func (s *scripted) Status() protocol.JobStatus {
	return protocol.JobStatus{Name: "job", Origin: "origin", Progress: s.progress}
}

func (s *scripted) SubmitAt(_ context.Context, tx protocol.Transaction, place protocol.Place) (protocol.Result, error) {
	if err := tx.Validate(); err != nil || place.Number-place.Settled > protocol.MaxJobWindow {
		s.t.Errorf("at %+v: %v", place, err)
	}
	err := s.script(place.Number, tx)
	if failure, _ := errors.AsType[*protocol.Error](err); errors.Is(err, protocol.ErrRolledBack) {
		return protocol.Result{ID: tx.ID, Outcome: protocol.RolledBack, Reason: failure.Reason}, err
	}
	if err != nil {
		return protocol.Result{ID: tx.ID}, err
	}
	s.commit(protocol.JobCommit{Place: place, ID: tx.ID, CommitID: tx.CommitID})
	return protocol.Result{ID: tx.ID, Outcome: protocol.Committed, CommitID: tx.CommitID}, nil
}

func (s *scripted) commit(c protocol.JobCommit) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.progress = job.MergeProgress(s.progress, protocol.JobProgress{Last: c, Settled: c.Settled, Ahead: []uint64{c.Number}})
}

func (s *scripted) SettleThrough(_ context.Context, number uint64, commitID string) error {
	s.commit(protocol.JobCommit{Place: protocol.Place{Number: number, Settled: number - 1}, ID: "settled", CommitID: commitID})
	return nil
}

func (s *scripted) Done() <-chan struct{}       { return nil }
func (s *scripted) Close(context.Context) error { return nil }
func (s *scripted) Abort(context.Context) error { return nil }
func (s *scripted) Answered(Answer) error       { return nil }
func (s *scripted) Busy(Answer)                 {}
func (s *scripted) Note(text string)            { s.notes = append(s.notes, text) }

func (s *scripted) Progress(tally Tally) {
	if s.landed != nil {
		s.landed(tally)
	}
}

func (s *scripted) run(source io.Reader, parallel int) (Tally, error) {
	forgotten := func(context.Context, string) (protocol.Result, error) { return protocol.Result{}, protocol.ErrNotFound }
	return Batch{Job: s, Lookup: forgotten, Source: "file", Parallel: parallel, Observer: s}.Run(s.t.Context(), txfile.Rows("file", source))
}

func line(number int) string {
	return fmt.Sprintf(`{"branches":[{"agent":"a","op":"add","args":{"n":%d}}]}`+"\n", number)
}

func lines(count int) string {
	var text strings.Builder
	for number := 1; number <= count; number++ {
		text.WriteString(line(number))
	}
	return text.String()
}

func rolledBack(code protocol.ReasonCode) error {
	return &protocol.Error{Code: protocol.CodeRolledBack, Reason: &protocol.Reason{Code: code}}
}

func TestRowsThatAreInterruptedOrCaughtByTheJobsEndRunAgainAndCommitOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const rows = 3000
		var mu sync.Mutex
		random, commits, ids := rand.New(rand.NewPCG(1, 2)), map[uint64]int{}, map[uint64]string{}
		job := &scripted{t: t, script: func(number uint64, tx protocol.Transaction) error {
			mu.Lock()
			defer mu.Unlock()
			if earlier, ran := ids[number]; ran && earlier != tx.ID {
				t.Errorf("row %d was %s, and is %s", number, earlier, tx.ID)
			}
			ids[number] = tx.ID
			switch luck := random.IntN(100); {
			case luck < 2:
				return rolledBack(protocol.ReasonJobEnded)
			case luck < 10:
				return rolledBack(protocol.ReasonInterrupted)
			}
			commits[number]++
			return nil
		}}
		for err := ErrLeaseLost; err != nil; {
			if _, err = job.run(strings.NewReader(lines(rows)), 16); err != nil && !errors.Is(err, ErrLeaseLost) {
				t.Fatal(err)
			}
		}
		for number := uint64(1); number <= rows; number++ {
			if commits[number] != 1 {
				t.Fatalf("row %d committed %d times", number, commits[number])
			}
		}
	})
}

func TestSlowRowsHoldBackTheRestAtTheLimitsOfWindowAndIdentification(t *testing.T) {
	for name, c := range map[string]struct{ slow, want uint64 }{"window": {1, protocol.MaxJobWindow}, "identification": {2000, 496}} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				release, started := make(chan struct{}), make(chan uint64, 2000)
				job := &scripted{t: t, script: func(number uint64, _ protocol.Transaction) error {
					started <- number
					if number <= c.slow {
						<-release
					}
					return nil
				}}
				go func() {
					synctest.Wait()
					if uint64(len(started)) != c.want {
						t.Errorf("%d rows started, want %d", len(started), c.want)
					}
					close(release)
				}()
				if tally, err := job.run(strings.NewReader(lines(2000)), 2000); err != nil || tally.Succeeded != 2000 {
					t.Errorf("got %+v, %v", tally, err)
				}
			})
		})
	}
}

func TestARowThatRolledBackAtTheEndStaysDoneAfterTheRetentionTime(t *testing.T) {
	job := &scripted{t: t, script: func(number uint64, _ protocol.Transaction) error {
		if number > 1 {
			return rolledBack(protocol.ReasonRefused)
		}
		return nil
	}}
	for _, want := range []Tally{{Succeeded: 1, Failed: 2, Next: 4}, {Skipped: 3, Next: 4}} {
		if tally, err := job.run(strings.NewReader(lines(3)), 1); err != nil || tally != want {
			t.Errorf("got %+v, %v; want %+v", tally, err, want)
		}
	}
}

func TestBadRowsThatLaterOnesOvertookCanBeMendedOneByOne(t *testing.T) {
	overtaken := make(chan struct{})
	job := &scripted{t: t, script: func(number uint64, tx protocol.Transaction) error {
		var args struct{ N int }
		if err := json.Unmarshal(tx.Branches[0].Args, &args); err != nil || args.N < 0 {
			<-overtaken
			return protocol.ErrInvalid
		}
		if number == 4 {
			close(overtaken)
		}
		return nil
	}}
	for _, step := range []struct{ text, want string }{
		{line(1) + line(-2) + line(-3) + line(4), "line 2: invalid"},
		{line(1) + line(2) + line(-3) + line(4), "line 3: invalid"},
		{line(1) + line(2) + line(3) + line(5), "has changed"},
		{lines(4), "<nil>"},
		{line(1) + line(7) + line(3) + line(4), "has changed"},
		{lines(5), "<nil>"},
	} {
		if _, err := job.run(strings.NewReader(step.text), 4); !strings.Contains(fmt.Sprint(err), step.want) {
			t.Fatalf("got %v, want %q, for\n%s", err, step.want, step.text)
		}
	}
	if notes := strings.Join(job.notes, "\n"); !strings.Contains(notes, "row 2 was edited, too long ago") {
		t.Errorf("the notes are\n%s", notes)
	}
}

func TestLiveHeapIsTheSameAfterTenTimesTheRows(t *testing.T) {
	const few, many = 5000, 50_000
	source, sink := io.Pipe()
	go func() {
		for number := 1; number <= many+100; number++ {
			_, _ = io.WriteString(sink, line(number))
		}
		_ = sink.Close()
	}()
	heap := map[int]uint64{}
	job := &scripted{t: t, script: func(uint64, protocol.Transaction) error { return nil }, landed: func(tally Tally) {
		if done := tally.Done(); done == few || done == many {
			var stats runtime.MemStats
			runtime.GC()
			runtime.GC()
			runtime.ReadMemStats(&stats)
			heap[done] = stats.HeapAlloc
		}
	}}
	// A single word kept for each row would be 360 kB.
	if _, err := job.run(source, 8); err != nil || heap[many] == 0 || heap[many] > heap[few]+200_000 {
		t.Errorf("live heap by rows done: %v; %v", heap, err)
	}
}

func TestIDsAndMarksStayAsTheyAreStored(t *testing.T) {
	job := &scripted{t: t, script: func(uint64, protocol.Transaction) error { return nil }}
	if _, err := job.run(strings.NewReader(line(1)+`{"commit_id":"a [row 9 x]",`+line(2)[1:]), 1); err != nil {
		t.Fatal(err)
	}
	last := job.progress.Last
	m, _ := parseMark(last.CommitID)
	if last.ID != "job-0d5f01771da7-2" || last.CommitID != "a [row 9 x] [row 2 TR_pWZgZDmydBoMrRuLB0pwj]" || m.label != "a [row 9 x]" {
		t.Errorf("got %s %s", last.ID, last.CommitID)
	}
}
