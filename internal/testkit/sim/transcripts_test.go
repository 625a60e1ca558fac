package sim

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

var update = flag.Bool("update", false, "write the transcripts anew, to be reviewed")

// TestTranscripts runs the engine's scripts with real agents. The README beside them has their language.
func TestTranscripts(t *testing.T) {
	paths, _ := filepath.Glob("../../coord/engine/testdata/*.txt")
	if len(paths) == 0 {
		t.Fatal("there are no scripts")
	}
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			want, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			got := play(t, string(want))
			if *update {
				err = os.WriteFile(path, []byte(got), 0o600)
			} else if got != string(want) {
				err = fmt.Errorf("the transcript differs; -update writes it for review:\n%s", got)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
}

func (p *player) write(who, attempt string, words ...string) {
	if !slices.Contains(p.attempts, attempt) {
		p.attempts = append(p.attempts, attempt)
	}
	p.writePlain(who, append([]string{fmt.Sprint("#", slices.Index(p.attempts, attempt)+1)}, words...)...)
}

func (p *player) writePlain(who string, words ...string) {
	words = slices.DeleteFunc(words, func(word string) bool { return word == "" })
	_, _ = fmt.Fprintf(&p.out, "  %-19s %s\n", who, strings.Join(words, " "))
}

func only(condition bool, word string) string { return map[bool]string{true: word}[condition] }

func (p *player) sent(from, to string, r *protocol.Record) bool {
	way, agent := "coordinator -> "+to, to
	if to == "coordinator" {
		way, agent = from+" -> coordinator", from
	}
	i := slices.Index(p.losing, string(r.Kind)+" "+agent)
	if i >= 0 {
		p.losing = slices.Delete(p.losing, i, i+1)
	}
	if r.Kind != protocol.KindSweep && r.Answers != protocol.KindSweep {
		p.write(way, r.Attempt, string(r.Kind), string(r.Vote), string(r.Outcome), describeTurn(r),
			only(r.Subordinate != "", "with a subordinate"), only(i >= 0, "(lost)"))
	}
	return i >= 0
}

// describeTurn says which results a turn is given, or how the function has answered.
func describeTurn(r *protocol.Record) string {
	if r.Turn == nil {
		return ""
	}
	var names []string
	for _, step := range r.Turn.Steps {
		names = append(names, step.Name+only(step.Refusal != nil, "=refused"))
	}
	steps := "[" + strings.Join(names, " ") + "]"
	switch {
	case r.Kind == protocol.KindTurn:
		return cmp.Or(only(r.Session != "", "resumed"), "from the top") + " with " + steps
	case r.Turn.Returned:
		return "returns" + only(r.Turn.Error != nil, " an error")
	}
	return "asks for " + steps
}

func (p *player) stored(entry *format.Entry) {
	var parts []string
	switch {
	case entry.Tx != nil:
		for _, b := range entry.Tx.Branches {
			parts = append(parts, fmt.Sprintf("%s=%s", b.Agent, b.State))
		}
		p.write("journal", entry.Tx.Attempt, "tx", string(entry.Tx.State), "["+strings.Join(parts, " ")+"]",
			only(entry.Tx.Forced != nil, "forced"), only(entry.Tx.Damaged, "damaged"), only(entry.Tx.Forgotten, "forgotten"))
	case entry.Saga != nil:
		p.storedSaga(entry.Saga)
	case entry.Job != nil:
		job := entry.Job
		p.writePlain("journal", "job", string(job.State), only(job.Abnormal && job.State != protocol.JobRunning, "abnormally"),
			only(job.Fenced == job.Run, "fenced"), "at row", fmt.Sprint(lastRow(job.Progress)))
	case entry.History != nil:
		p.writePlain("journal", "history", cmp.Or(only(entry.History.Alarm != "", "with an alarm"), "without an alarm"))
	case entry.Finished != nil:
		p.write("journal", entry.Finished.Result.Attempt, "finished", string(entry.Finished.Result.Outcome))
	case entry.Kind != format.EntryWatermark:
		p.writePlain("journal", string(entry.Kind))
	}
}

func (p *player) storedSaga(entry *format.SagaEntry) {
	if entry.Start != nil && entry.Start.Plan[0].Name == protocol.FunctionStep {
		p.functions[entry.Attempt] = true
	}
	var parts []string
	for _, step := range entry.Steps {
		name := fmt.Sprint("step", step.Index+1)
		if p.functions[entry.Attempt] {
			name = cmp.Or(only(step.Index == 0, "function"), fmt.Sprint("step", step.Index))
		}
		parts = append(parts, name+"="+string(step.State)+only(step.Doubtful, "?"))
	}
	var signals []string
	for _, signal := range entry.Signals {
		signals = append(signals, "with the signal "+signal.Name)
	}
	p.write("journal", entry.Attempt, "saga", string(entry.State), "["+strings.Join(parts, " ")+"]",
		only(entry.Start != nil, "with its plan"), strings.Join(signals, " "))
}

// lastRow returns the highest row of a job that has committed.
func lastRow(progress protocol.JobProgress) uint64 {
	return slices.Max(append([]uint64{progress.Settled}, progress.Ahead...))
}

func (p *player) answered(request *protocol.Request, response *protocol.Response) {
	who := "answer to " + string(request.Verb)
	switch r, job := response.Result, response.Job; {
	case response.Error != nil:
		p.writePlain(who, "error", string(response.Error.Code))
	case r != nil:
		p.write(who, r.Attempt, cmp.Or(only(r.Outcome == protocol.Pending, string(r.State)), string(r.Outcome)))
	case job != nil:
		p.writePlain(who, string(job.State), only(job.Granted, "granted"), "at row", fmt.Sprint(lastRow(job.Progress)))
	default:
		p.writePlain(who, "done")
	}
}
