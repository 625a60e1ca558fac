package sim

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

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

// player carries out a script, and writes down what happens.
type player struct {
	*world
	out strings.Builder
	// attempts has the names in the order in which they appeared, and losing the records to lose.
	attempts, losing []string
}

func play(t *testing.T, text string) string {
	p := &player{world: &world{random: rand.New(rand.NewPCG(1, 0)), marks: Marks{}, weather: weather{forcing: true}}}
	p.script = p
	p.populate()
	p.runUntil(linkTimeout / 4)
	p.out.Reset()
	for line := range strings.Lines(text) {
		if strings.HasPrefix(line, " ") {
			continue
		}
		p.out.WriteString(line)
		if words := strings.Fields(line); len(words) > 0 && words[0] != "#" {
			end := p.now + p.obey(words[0], words[1:])
			p.runUntil(end)
			p.now = end
		}
	}
	for _, process := range p.processes {
		process.kill()
	}
	if p.failure != nil {
		t.Error(p.failure)
	}
	return p.out.String()
}

// obey starts a command, and gives the time that it has to play out.
func (p *player) obey(command string, words []string) time.Duration {
	call := func(request *protocol.Request) { p.spawn(func(caller *process) { caller.call(request) }) }
	switch command {
	case "commit", "saga":
		call(&protocol.Request{Verb: protocol.VerbSubmit, Transaction: p.work(command == "saga", words)})
	case "force":
		call(&protocol.Request{Verb: protocol.VerbForce, ID: "t", Outcome: protocol.Outcome(words[0])})
	case "forget":
		call(&protocol.Request{Verb: protocol.VerbForget, ID: "t"})
	case "lose":
		p.losing = append(p.losing, strings.Join(words, " "))
		return 0
	case "takeover":
		p.owners()[0].crash()
		p.startCoordinator()
	case "wait":
		d, err := time.ParseDuration(words[0])
		if err != nil {
			p.fail("%v", err)
		}
		return d
	default:
		p.fail("there is no command %q", command)
	}
	return linkTimeout / 3
}

func (p *player) work(isSaga bool, words []string) *protocol.Transaction {
	tx := &protocol.Transaction{ID: "t"}
	for _, word := range words {
		name, kind, _ := strings.Cut(word, ":")
		e := p.newEffect(p.agent(name), "write")
		e.reads, e.refuses = kind == "reads", kind == "refuses"
		if below, calls := strings.CutPrefix(kind, "calls-"); calls {
			e.below = []*effect{p.newEffect(p.agent(below), "write")}
		}
		if kind == "last" {
			tx.LastAgent = name
		}
		if isSaga {
			tx.Steps = append(tx.Steps, e.call().As("at-"+name))
		} else {
			tx.Branches = append(tx.Branches, e.call())
		}
	}
	return tx
}

func (p *player) write(who, attempt string, words ...string) {
	if !slices.Contains(p.attempts, attempt) {
		p.attempts = append(p.attempts, attempt)
	}
	words = slices.DeleteFunc(words, func(word string) bool { return word == "" })
	_, _ = fmt.Fprintf(&p.out, "  %-19s #%d %s\n", who, slices.Index(p.attempts, attempt)+1, strings.Join(words, " "))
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
		p.write(way, r.Attempt, string(r.Kind), string(r.Vote), string(r.Outcome), only(r.Subordinate != "", "with a subordinate"), only(i >= 0, "(lost)"))
	}
	return i >= 0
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
		for _, step := range entry.Saga.Steps {
			parts = append(parts, fmt.Sprintf("step%d=%s", step.Index+1, step.State))
		}
		p.write("journal", entry.Saga.Attempt, "saga", string(entry.Saga.State), "["+strings.Join(parts, " ")+"]", only(entry.Saga.Start != nil, "with its plan"))
	case entry.Finished != nil:
		p.write("journal", entry.Finished.Result.Attempt, "finished", string(entry.Finished.Result.Outcome))
	case entry.Kind != format.EntryWatermark:
		_, _ = fmt.Fprintf(&p.out, "  %-19s %s\n", "journal", entry.Kind)
	}
}

func (p *player) answered(request *protocol.Request, response *protocol.Response) {
	if r := response.Result; r != nil {
		p.write("answer to "+string(request.Verb), r.Attempt, cmp.Or(only(r.Outcome == protocol.Pending, string(r.State)), string(r.Outcome)))
	} else {
		p.fail("%s was refused: %v", request.Verb, response.Error)
	}
}
