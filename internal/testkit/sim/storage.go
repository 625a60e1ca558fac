package sim

import (
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/memory"
	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// storage is an agent's database server, with a synchronous standby. While the standby lags, a write
// shows and is not acknowledged, and a failover takes it back.
type storage struct {
	store *memory.Store
	// handles are the open connections to the store.
	handles []*memory.Resource
	// writes can build the store again. If lagging is set, the standby has only the first replicated.
	writes     []func(*memory.Resource)
	lagging    bool
	replicated int
	// changes has what each open transaction has added to counters.
	changes map[*memory.Tx][]change
	// stranded has the one-phase commits that have come back prepared.
	stranded map[protocol.BranchKey]bool
}

type change struct {
	counter string
	by      int64
}

var errUnreplicated = errors.New("the standby has not confirmed the commit")

func (a *agent) connect(handle *memory.Resource) resource.Traits {
	*handle = *memory.New(a.store)
	if !a.declaration.CanPrepare {
		*handle = *memory.NewOnePhase(a.store)
	}
	traits, _ := handle.Open(context.Background(), resource.Owner{Agent: a.name})
	traits.Identity = a.declaration.Database
	return traits
}

func (a *agent) open() (database, resource.Traits) {
	handle := new(memory.Resource)
	a.handles = append(a.handles, handle)
	return database{a, handle}, a.connect(handle)
}

// confirm is the wait for the standby, which a write and the report of a marker both go through.
func (a *agent) confirm() error {
	if a.lagging {
		a.marks["a commit that shows before it is durable"]++
		return errUnreplicated
	}
	return nil
}

// write applies a change to the store, and keeps it for the standby.
func (a *agent) write(handle *memory.Resource, apply func(*memory.Resource) error) error {
	if err := apply(handle); err != nil {
		return err
	}
	a.writes = append(a.writes, func(again *memory.Resource) { _ = apply(again) })
	return a.confirm()
}

// lag stops the standby for a while. Then it catches up, or takes over.
func (a *agent) lag() {
	if a.lagging {
		return
	}
	a.log("the standby of %s stops", a.name)
	a.lagging, a.replicated = true, len(a.writes)
	a.after(min(a.upTo(2*time.Second), stormLength-a.now), func() {
		a.lagging = false
		if a.chance(0.7) {
			a.failOver()
		}
	})
}

func (a *agent) failOver() {
	a.log("the standby of %s takes over, without %d writes", a.name, len(a.writes)-a.replicated)
	if a.replicated < len(a.writes) {
		a.marks["a failover that loses what showed"]++
	}
	for _, handle := range a.handles {
		_ = handle.Close()
	}
	a.store, a.writes = memory.NewStore(), a.writes[:a.replicated]
	clear(a.stranded)
	for _, handle := range a.handles {
		a.connect(handle)
	}
	for _, write := range a.writes {
		write(a.handles[0])
	}
}
