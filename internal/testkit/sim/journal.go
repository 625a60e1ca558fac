package sim

import (
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/internal/wire/fence"
)

// journal is the stream. A frame's sequence is its index plus one.
type journal []frame

type frame struct {
	epoch   string
	entries []*format.Entry
	stored  time.Duration
	// checkpoint is where a replay that ends with this frame starts, and bytes the room that it takes.
	checkpoint uint64
	bytes      int64
}

func (j journal) owner() string {
	if len(j) == 0 {
		return ""
	}
	return j[len(j)-1].epoch
}

// start gives the sequence at which a replay starts.
func (j journal) start() uint64 {
	if len(j) == 0 {
		return 1
	}
	return j[len(j)-1].checkpoint
}

// appending is one append, as a fence.Log.
type appending struct {
	*process
	coordinator *coordinator
	frame       frame
}

var (
	errConflict = errors.New("wrong last sequence")
	errTimeout  = errors.New("timeout")
)

func (a appending) Publish(after uint64) error {
	w, result := a.world, errTimeout
	if w.limit > 0 && a.frame.bytes > w.free() {
		w.marks["an append that finds no room"]++
		a.sleep(linkTimeout / 2)
		return errTimeout
	}
	if w.strikes(w.trouble) {
		w.marks["an append that is lost"]++
		a.sleep(linkTimeout / 2)
		return errTimeout
	}
	answered, wake, restores := !w.strikes(w.trouble), a.waker(), w.restores
	// The frame travels on, whatever becomes of its writer.
	w.after(w.latency(), func() {
		result = errConflict
		if uint64(len(w.journal)) == after && w.restores == restores {
			result = nil
			w.storeFrame(a.frame)
		}
		if answered {
			w.after(w.upTo(linkTimeout/100), wake)
		}
	})
	if !a.sleep(linkTimeout/2) || !answered {
		if result == nil {
			w.marks["an append that is stored and not acknowledged"]++
		}
		return errTimeout
	}
	return result
}

func (a appending) Holder(sequence uint64) fence.Holder {
	w := a.world
	switch {
	case !a.sleep(w.upTo(linkTimeout/100)) || w.strikes(w.trouble) || uint64(len(w.journal)) < sequence:
		return fence.Undecided
	case w.journal[sequence-1].epoch == a.frame.epoch:
		return fence.Self
	}
	return fence.Other
}

func (a appending) Pause(error) error {
	if !a.sleep(linkTimeout / 20) {
		return errDead
	}
	return nil
}

func (w *world) storeFrame(f frame) {
	if w.wire || w.trace != nil {
		stored := make([]*format.Entry, len(f.entries))
		for i, entry := range f.entries {
			stored[i] = &format.Entry{}
			line, err := codec.Encode(entry)
			if err = errors.Join(err, codec.Decode(line, stored[i])); err != nil {
				w.fail("an entry does not survive JSON: %v", err)
			}
			w.log("journal %d by %s: %s", len(w.journal)+1, f.epoch, line)
		}
		if w.wire {
			f.entries = stored
		}
	}
	f.stored = w.now
	w.journal = append(w.journal, f)
	for _, entry := range f.entries {
		w.checkEntry(entry)
		if w.script != nil {
			w.script.stored(entry)
		}
	}
}

// archive is a coordinator's index, with the entries themselves.
type archive struct {
	world         *world
	ids, attempts map[string]archived
}

type archived struct {
	*format.Finished
	stored time.Duration
}

func (a archive) add(entries []*format.Entry, stored time.Duration) {
	for _, entry := range entries {
		if f := entry.Finished; f != nil && !f.Abandoned {
			a.attempts[f.Result.Attempt] = archived{f, stored}
			if !f.Nameless {
				a.ids[f.Result.ID] = archived{f, stored}
			}
		}
	}
}

func (a archive) pointerTo(f archived) (kernel.Pointer, bool) {
	if f.Finished == nil || a.world.now-f.stored >= a.world.retention() {
		return kernel.Pointer{}, false
	}
	return kernel.Pointer{Attempt: f.Result.Attempt, Outcome: f.Result.Outcome, Commits: f.Commits}, true
}

func (a archive) ByID(id string) (kernel.Pointer, bool) { return a.pointerTo(a.ids[id]) }
func (a archive) ByAttempt(attempt string) (kernel.Pointer, bool) {
	return a.pointerTo(a.attempts[attempt])
}
