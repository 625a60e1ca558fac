// Package enginetest drives one shard's engine from a test, with no server and no real time.
//
// The journal is a list of JSON lines, and the agents are the real branch machine and procedures on resources in memory.
// Each method returns once every entry is durable and every record has been answered, so a test reads as a story and
// never waits. Package sim has the same parts under random faults. Here the test chooses each fault.
package enginetest

import (
	"cmp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// ID is the id of the work that the methods of [Shard] submit, and speak of.
const ID = "s"

// LinkTimeout is that of the engine and the agents.
const LinkTimeout = time.Second

// Shard is an engine with its journal and its agents.
type Shard struct {
	// Engine is that of the present owner. After giving it an input directly, call [Shard.Settle].
	Engine *engine.Engine
	Now    time.Time
	// Notices has what the operators have been told.
	Notices []protocol.Notice
	// Fenced says that the present owner has been replaced without knowing it, so that none of its entries is stored.
	Fenced bool

	t       *testing.T
	config  kernel.Config
	trace   protocol.Trace
	journal [][]byte
	archive archive
	replies map[string]protocol.Response
	serial  int
	agents
}

// Run runs the test twice, in parallel with others: with every request sampled for tracing, and with none. Sampling changes
// what is journalled.
func Run(t *testing.T, test func(t *testing.T, s *Shard)) {
	t.Helper()
	RunWith(t, kernel.Config{}, test)
}

// RunWith is [Run] with settings for the engine.
func RunWith(t *testing.T, config kernel.Config, test func(t *testing.T, s *Shard)) {
	t.Helper()
	t.Parallel()
	config.LinkTimeout, config.SweepEvery = LinkTimeout, cmp.Or(config.SweepEvery, protocol.MaxTimeout)
	const sampled = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01"
	for name, traceparent := range map[string]string{"traced": sampled, "untraced": ""} {
		t.Run(name, func(t *testing.T) {
			s := &Shard{
				t: t, config: config, trace: protocol.Trace{Traceparent: traceparent},
				Now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC), replies: map[string]protocol.Response{},
			}
			s.startAgents()
			s.Takeover()
			test(t, s)
		})
	}
}

func (s *Shard) check(err error) {
	if err != nil {
		s.t.Helper()
		s.t.Fatal(err)
	}
}

func (s *Shard) unique(prefix string) string {
	s.serial++
	return prefix + strconv.Itoa(s.serial)
}

// Takeover replaces the owner with one that knows only the journal.
func (s *Shard) Takeover() { s.takeover("") }

// Backup returns a function that puts the journal back as it is now, under a new owner. That owner has the journal's
// alarm until [Shard.AcceptJournal].
func (s *Shard) Backup() (restore func()) {
	length := len(s.journal)
	return func() {
		s.journal = s.journal[:length]
		s.takeover(s.unique("restore"))
	}
}

// AcceptJournal ends the alarm that follows a restore.
func (s *Shard) AcceptJournal() {
	s.t.Helper()
	s.Do(protocol.Request{Verb: protocol.VerbAcceptJournal})
}

func (s *Shard) takeover(restore string) {
	s.Fenced, s.archive = false, archive{byID: map[string]*format.Finished{}, byAttempt: map[string]*format.Finished{}}
	s.Engine = engine.New(s.config, s.archive)
	replay := func(from int) {
		for i, line := range s.journal[from:] {
			var entry format.Entry
			s.check(codec.Decode(line, &entry))
			s.check(s.Engine.Replay(&entry, uint64(from+i+1))) //nolint:gosec // It is not negative.
			s.archive.add(&entry)
		}
	}
	replay(0)
	claim := s.Engine.Claim("0123456789abcdef", s.unique("epoch"))
	claim.Millis = s.Now.UnixMilli()
	s.append(claim)
	replay(len(s.journal) - 1)
	for _, a := range s.all {
		s.Engine.SetAgent(s.Now, a.declaration, a.replicas())
	}
	s.Engine.Lead(s.Now)
	s.Engine.Restored(restore)
	for _, a := range s.all {
		s.announce(a)
	}
	s.Pass(LinkTimeout / 2)
	s.resync()
}

func (s *Shard) append(entry *format.Entry) {
	line, err := codec.Encode(entry)
	s.check(err)
	s.journal = append(s.journal, line)
	s.archive.add(entry)
}

// Compact has the owner write each unfinished saga whole, as it does before the journal is trimmed.
func (s *Shard) Compact() {
	var live format.Live
	for i, line := range s.journal {
		var entry format.Entry
		s.check(codec.Decode(line, &entry))
		live.Add(&entry, uint64(i+1), len(line))
	}
	s.Engine.Rewrite(live.Overdue(uint64(len(s.journal))+1, 0, live.Bytes()))
	s.Settle()
}

// Settle stores the engine's entries and carries out its effects, until there are no more.
func (s *Shard) Settle() {
	for {
		out := s.Engine.Take()
		entries, effects := slices.Clone(out.Entries), slices.Clone(out.Effects)
		if len(entries)+len(effects) == 0 {
			return
		}
		if len(entries) > 0 && !s.Fenced {
			for _, entry := range entries {
				s.append(entry)
			}
			s.Engine.Durable(s.Now, entries, uint64(len(s.journal)))
		}
		for _, effect := range effects {
			switch effect := effect.(type) {
			case *kernel.Send:
				s.deliver(effect)
			case *kernel.Reply:
				s.replies[effect.To] = effect.Response
			case *kernel.Recall:
				s.replies[effect.To] = effect.Response(s.archive.byAttempt[effect.Pointer.Attempt])
			case *kernel.Notice:
				s.Notices = append(s.Notices, effect.Notice)
			}
		}
	}
}

// Pass lets time pass, and runs each timer when it is due.
func (s *Shard) Pass(d time.Duration) {
	end := s.Now.Add(d)
	s.Settle()
	for due := s.Engine.Deadline(); !due.IsZero() && !due.After(end); due = s.Engine.Deadline() {
		if due.After(s.Now) {
			s.Now = due
		}
		s.Engine.Tick(s.Now)
		s.Settle()
	}
	s.Now = end
}

// Send hands the engine a request, whose id defaults to [ID]. The response is empty if none has come yet.
func (s *Shard) Send(request protocol.Request) protocol.Response {
	reply := s.unique("request")
	request.ID, request.Ref, request.By = cmp.Or(request.ID, ID), cmp.Or(request.Ref, reply), "ops"
	request.Trace = s.trace
	s.Engine.Request(s.Now, &request, reply)
	s.Settle()
	return s.replies[reply]
}

// Do sends a request that must not be refused.
func (s *Shard) Do(request protocol.Request) {
	s.t.Helper()
	if refusal := s.Send(request).Error; refusal != nil {
		s.t.Fatalf("%s was refused: %v", request.Verb, refusal)
	}
}

// WantRefused sends a request that must be refused with the code, and with the text in its message.
func (s *Shard) WantRefused(request protocol.Request, code protocol.Code, text string) {
	s.t.Helper()
	if got := s.Send(request).Error; got == nil || got.Code != code || !strings.Contains(got.Message, text) {
		s.t.Fatalf("%s got the error %v, want %s with %q", request.Verb, got, code, text)
	}
}

// Submit starts the work, whose id defaults to [ID].
func (s *Shard) Submit(work protocol.Transaction) {
	s.t.Helper()
	work.ID = cmp.Or(work.ID, ID)
	s.Do(protocol.Request{Verb: protocol.VerbSubmit, ID: work.ID, Transaction: &work})
}

// Saga submits a saga with the steps.
func (s *Shard) Saga(steps ...protocol.Step) {
	s.t.Helper()
	s.Submit(protocol.Transaction{Steps: steps})
}

// Result looks up [ID].
func (s *Shard) Result() protocol.Result {
	s.t.Helper()
	return s.ResultOf(ID)
}

// ResultOf looks up an id.
func (s *Shard) ResultOf(id string) protocol.Result {
	s.t.Helper()
	response := s.Send(protocol.Request{Verb: protocol.VerbLookup, ID: id})
	if response.Result == nil {
		s.t.Fatalf("%q has no result: %v", id, response.Error)
	}
	return *response.Result
}

// Step returns the result of the step, or of the function, with the name.
func (s *Shard) Step(name string) protocol.StepResult {
	s.t.Helper()
	steps := s.Result().Steps
	i := slices.IndexFunc(steps, func(step protocol.StepResult) bool { return step.Name == name })
	if i < 0 {
		s.t.Fatalf("the saga has no step %q", name)
	}
	return steps[i]
}

// Want checks the saga's state and its steps, which are written as "compensating: a=compensating b=refused". The reason's
// code follows the state in brackets. A stuck step has an exclamation mark, and a function appears only if it is stuck.
func (s *Shard) Want(want string) {
	s.t.Helper()
	r := s.Result()
	got := string(r.State)
	if r.Reason != nil {
		got += " (" + string(r.Reason.Code) + ")"
	}
	got += ":"
	for _, step := range r.Steps {
		if step.Stuck {
			got += " " + step.Name + "=" + string(step.State) + "!"
		} else if step.Name != protocol.FunctionStep {
			got += " " + step.Name + "=" + string(step.State)
		}
	}
	if got != want {
		whole, _ := codec.Encode(&r)
		s.t.Fatalf("the saga is\n\t%s\nwant\n\t%s\n%s", got, want, whole)
	}
}

// archive keeps finished entries for ever.
type archive struct{ byID, byAttempt map[string]*format.Finished }

func (a archive) add(entry *format.Entry) {
	if f := entry.Finished; f != nil && !f.Abandoned {
		a.byAttempt[f.Result.Attempt] = f
		if !f.Nameless {
			a.byID[f.Result.ID] = f
		}
	}
}

func (a archive) ByID(id string) (kernel.Pointer, bool) { return pointerTo(a.byID[id]) }

func (a archive) ByAttempt(attempt string) (kernel.Pointer, bool) {
	return pointerTo(a.byAttempt[attempt])
}

func pointerTo(f *format.Finished) (kernel.Pointer, bool) {
	if f == nil {
		return kernel.Pointer{}, false
	}
	return kernel.Pointer{Attempt: f.Result.Attempt, Outcome: f.Result.Outcome, Commits: f.Commits}, true
}
