// Package sim runs the real state machines and agent procedures in a world that one seed
// determines. It loses, doubles, delays and reorders messages, crashes and pauses processes, leaves
// writes with unknown results, lets two coordinators own the shard, and skews their clocks. Databases
// show commits that a failover then loses, and keep one-phase work prepared. Replicas differ in their
// versions, ids expire, functions get new code, the store fills, sagas wait for long, the journal is restored, and operators use
// their verbs. Then it heals everything, and demands that all finishes, with one outcome for each transaction, each effect
// once, and no caller told a lie.
package sim

import (
	"container/heap"
	"errors"
	"fmt"
	"io"
	"iter"
	"math/rand/v2"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	linkTimeout = time.Second
	// stormLength is how long faults go on, and calmLength how long everything then has to finish.
	stormLength = 8 * time.Second
	calmLength  = 10 * time.Minute
	// longWait is time for many watermarks.
	longWait = 45 * time.Second
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// Marks counts the rare paths that runs have reached.
type Marks map[string]int

// Run runs one seed. If trace is not nil, it gets a line for each thing that happens.
func Run(seed uint64, marks Marks, trace io.Writer) (err error) {
	w := &world{random: rand.New(rand.NewPCG(seed, 0)), marks: marks, trace: trace} //nolint:gosec // It has to repeat.
	defer func() {
		if value := recover(); value != nil {
			w.fail("panic: %v", value)
		}
		w.stop()
		if w.failure != nil {
			err = fmt.Errorf("seed %d: %w", seed, w.failure)
		}
	}()
	w.build()
	w.runUntil(2 * calmLength)
	if w.failure == nil {
		w.audit()
	}
	return nil
}

// stop ends the goroutines of all processes and functions.
func (w *world) stop() {
	for i := 0; i < len(w.processes); i++ {
		w.processes[i].kill()
	}
	for _, a := range w.agents {
		for _, r := range a.replicas {
			r.worker.EndRuns()
		}
	}
}

// script watches a run.
type script interface {
	// sent reports whether the record is to be lost.
	sent(from, to string, r *protocol.Record) bool
	stored(entry *format.Entry)
	answered(request *protocol.Request, response *protocol.Response)
}

// world is all of one run.
type world struct {
	random *rand.Rand
	marks  Marks
	trace  io.Writer
	// script is set for a run that follows one. Chance then plays no part.
	script script

	now       time.Duration
	events    events
	serial    int
	processes []*process
	current   *process
	failure   error
	over      bool

	weather
	room
	journal journal
	// lateAnswers has those that were given, which an operator can send again.
	lateAnswers []protocol.Request
	// restores counts the times that an older journal was put back.
	restores     int
	coordinators []*coordinator
	agents       []*agent
	stories      []*story
	functions    []code
	// roots has the attempt at the top of each subordinate's tree.
	roots map[string]string
	// inbox has the calls that wait for a response.
	inbox map[string]func(reply)
	audits
}

func (w *world) runUntil(end time.Duration) {
	for w.failure == nil && !w.over && len(w.events) > 0 && w.events[0].at <= end {
		next := heap.Pop(&w.events).(event) //nolint:forcetypeassert // The heap has nothing else.
		w.now = next.at
		next.run()
	}
}

func (w *world) fail(format string, args ...any) {
	if w.failure == nil {
		w.failure = fmt.Errorf("at %s: "+format, append([]any{w.now}, args...)...)
	}
}

func (w *world) log(format string, args ...any) {
	if w.trace != nil {
		_, _ = fmt.Fprintf(w.trace, "%12s "+format+"\n", append([]any{w.now}, args...)...)
	}
}

func (w *world) chance(p float64) bool { return w.script == nil && w.random.Float64() < p }

// upTo gives a random time above zero.
func (w *world) upTo(d time.Duration) time.Duration {
	if w.script != nil {
		return d / 2
	}
	return time.Duration(1+w.random.Int64N(int64(d/time.Microsecond))) * time.Microsecond
}

func pick[T any](w *world, from ...T) T {
	if w.script != nil {
		return from[0]
	}
	return from[w.random.IntN(len(from))]
}

func (w *world) next() int {
	w.serial++
	return w.serial
}

type event struct {
	at     time.Duration
	serial int
	run    func()
}

type events []event

func (h *events) Len() int      { return len(*h) }
func (h *events) Swap(i, j int) { (*h)[i], (*h)[j] = (*h)[j], (*h)[i] }
func (h *events) Push(x any)    { *h = append(*h, x.(event)) } //nolint:forcetypeassert // Only after pushes.

func (h *events) Less(i, j int) bool {
	a, b := (*h)[i], (*h)[j]
	return a.at < b.at || (a.at == b.at && a.serial < b.serial)
}

func (h *events) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

func (w *world) after(d time.Duration, run func()) {
	heap.Push(&w.events, event{at: w.now + d, serial: w.next(), run: run})
}

// process is sequential code, such as a client or an agent's task, that runs as a coroutine. Only one
// runs at a time, and only when an event resumes it.
type process struct {
	world  *world
	resume func() (struct{}, bool)
	stop   func()
	yield  func(struct{}) bool
	// wait counts the waits, so that an event can tell whether the one that it ends is still going on.
	wait       int
	dead, done bool
}

var errDead = errors.New("the process has crashed")

func (w *world) spawn(body func(p *process)) *process {
	p := &process{world: w}
	p.resume, p.stop = iter.Pull(func(yield func(struct{}) bool) {
		p.yield = yield
		body(p)
		p.done = true
	})
	w.processes = append(w.processes, p)
	w.after(0, p.waker())
	return p
}

// waker gives a function that ends the process's next or present wait, and no later one.
func (p *process) waker() func() {
	wait := p.wait
	return func() {
		if p.wait == wait && !p.dead && !p.done {
			p.wait++
			p.run(func() { p.resume() })
		}
	}
}

func (p *process) run(step func()) {
	before := p.world.current
	p.world.current = p
	step()
	p.world.current = before
}

// sleep reports whether the process is still alive. Once it is not, it must do nothing more.
func (p *process) sleep(d time.Duration) bool {
	if p.dead {
		return false
	}
	p.world.after(d, p.waker())
	return p.yield(struct{}{})
}

func (p *process) kill() {
	if !p.dead && !p.done {
		p.dead = true
		p.run(p.stop)
	}
}
