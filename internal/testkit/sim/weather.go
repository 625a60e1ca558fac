package sim

import (
	"slices"
	"time"
)

// weather is how bad one run's faults are. Each is off in some runs, so that no kind hides another.
type weather struct {
	loss, duplication, lateness float64
	// trouble is the chance that a write to the journal or a database fails, with or without effect.
	trouble float64
	// refusal is the chance that an operation says no, and contention that it wants the one hot row.
	refusal, contention float64
	// wire sends the journal's entries through JSON, which is too slow for every run.
	wire bool
	// forcing lets an operator force decisions, and mending lets one do compensations by hand.
	forcing, mending bool
	// stranding is the chance that a one-phase commit comes back prepared.
	stranding float64
	// upgrading leaves some replicas old, and standbys lets those of the databases lag.
	upgrading, standbys bool
	// expiring has ids expire within the storm, and restoring puts an older journal back.
	expiring, restoring bool
	// moving has unfinished work written again at random, traced has all of it sampled, and lasting has
	// answers come long after the storm.
	moving, traced, lasting bool
	// batching lets steps share transactions, and has all sagas work at one agent.
	batching bool
}

// forgets reports whether the journal may come to lack a result.
func (w weather) forgets() bool { return w.expiring || w.restoring }

// retention is short enough, in runs with expiring ids, for a cut link to outlast it.
func (w weather) retention() time.Duration {
	if w.expiring {
		return 3 * time.Second
	}
	return 24 * time.Hour
}

func (w *world) stormy() bool { return w.now < stormLength }

// strikes is chance while the storm lasts.
func (w *world) strikes(p float64) bool { return p > 0 && w.stormy() && w.chance(p) }

func (w *world) latency() time.Duration {
	if w.strikes(w.lateness) {
		return w.upTo(6 * time.Second)
	}
	return w.upTo(20 * time.Millisecond)
}

// transmit delivers a message any number of times, and in any order with others.
func (w *world) transmit(message func()) {
	restores := w.restores
	deliver := func() {
		// A restore takes the streams back too.
		if w.restores == restores {
			message()
		}
	}
	if !w.strikes(w.loss) {
		w.after(w.latency(), deliver)
	}
	if w.strikes(w.duplication) {
		w.after(pick(w, w.latency(), w.upTo(6*time.Second)), deliver)
	}
}

func (w *world) build() {
	w.weather = weather{
		loss: pick(w, 0, 0.03, 0.2), duplication: pick(w, 0, 0.1, 0.4), lateness: pick(w, 0, 0.02, 0.1),
		trouble: pick(w, 0, 0.03, 0.15), refusal: pick(w, 0, 0.05, 0.2), contention: pick(w, 0, 0, 0.5),
		stranding: pick(w, 0, 0, 0.2), wire: w.chance(0.05), upgrading: w.chance(0.2), standbys: w.chance(0.25),
		moving: w.chance(0.5), traced: w.chance(0.2), lasting: w.chance(0.08), batching: w.chance(0.25),
	}
	// Each of these allows something that would hide the faults of the others.
	if i := w.random.IntN(12); i < 4 {
		*[]*bool{&w.forcing, &w.mending, &w.expiring, &w.restoring}[i] = true
	}
	if w.expiring && w.chance(0.5) {
		w.limit, w.moving = pick[int64](w, 128<<10, 256<<10), false
		w.after(w.upTo(time.Second), w.crowd)
	}
	w.log("weather %+v", w.weather)
	w.populate()
	for range 1 + w.random.IntN(3) {
		w.tell()
	}
	for range w.random.IntN(7) {
		w.after(w.upTo(pick(w, time.Second/2, 3*time.Second, stormLength)), w.strike)
	}
	if w.forcing {
		w.after(w.upTo(2*time.Second), w.forceSomething)
	}
	if w.restoring {
		w.after(w.upTo(pick(w, time.Second/2, 3*time.Second)), w.backUp)
	}
	for _, a := range w.agents {
		if w.standbys && w.chance(0.6) {
			w.after(w.upTo(pick(w, time.Second/3, 3*time.Second)), a.lag)
		}
	}
	w.after(stormLength, w.heal)
}

// populate starts the agents and a coordinator.
func (w *world) populate() {
	w.inbox, w.roots, w.audits = map[string]func(reply){}, map[string]string{}, newAudits()
	for _, name := range []string{"a", "b", "c"} {
		w.agents = append(w.agents, w.newAgent(name))
	}
	w.startCoordinator()
	w.after(linkTimeout/4, w.tick)
}

// strike is one fault of a whole process.
func (w *world) strike() {
	c, a := pick(w, w.coordinators...), pick(w, w.agents...)
	switch w.random.IntN(7) {
	case 0, 1:
		c.crash()
		w.after(w.upTo(time.Second), w.startCoordinator)
	case 2:
		// A standby takes over from an owner that is merely paused, or not even that.
		c.pausedUntil = min(stormLength, w.now+pick(w, 0, w.upTo(4*time.Second)))
		w.after(w.upTo(time.Second), w.startCoordinator)
	case 3, 4:
		// A restore shows only in what the replicas remember.
		if !w.restoring {
			a.crashReplica(w.random.IntN(len(a.replicas)))
		}
	case 5:
		w.log("the database of %s restarts", a.name)
		for _, r := range a.replicas {
			_ = r.resource.Close()
		}
	case 6:
		if s := pick(w, w.stories...); s.mortal {
			w.log("the initiator of %s dies", s.id)
			s.initiator.kill()
		}
	}
}

// heal leaves one coordinator, as the heartbeats would.
func (w *world) heal() {
	owners := w.owners()
	for _, c := range owners {
		if c.epoch != w.journal.owner() {
			c.crash()
		}
	}
	if !slices.ContainsFunc(w.coordinators, func(c *coordinator) bool { return !c.down }) {
		w.startCoordinator()
	}
}

func (w *world) tick() {
	scan := w.now%(2*linkTimeout) == 0
	for _, a := range w.agents {
		for _, r := range a.replicas {
			r.tick(scan)
		}
	}
	if !w.stormy() {
		w.heal()
		// Late copies have had the time to arrive.
		if w.now > stormLength+6*time.Second && w.unfinished() == "" {
			w.over = true
		}
	}
	if w.now > stormLength+calmLength {
		w.fail("not finished after healing: %s", w.unfinished())
	}
	w.after(linkTimeout/4, w.tick)
}
