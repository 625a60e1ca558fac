// Package resourcetest checks an implementation of [resource.Resource] against its
// contract.
//
//	func TestConformance(t *testing.T) {
//		resourcetest.Run(t, func(t *testing.T) resourcetest.Store[*MyTx] {
//			db := emptyDatabase(t)
//			return resourcetest.Store[*MyTx]{
//				New:   func(*testing.T) resource.Resource[*MyTx] { return myresource.New(db) },
//				Write: addToCounter,
//				Read:  readCounter,
//			}
//		})
//	}
//
// The checks follow the resource's [resource.Traits]: those of prepared transactions
// run only if it can prepare, and those of two open sessions only if it allows two.
// One check fills every session and waits for Begin to give up, so a small number of
// sessions keeps the suite quick.
//
// [Handle] and the key functions serve tests of what is special to one resource.
package resourcetest

import (
	"context"
	"testing"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

// Store is one store under test, with counters for the suite to change.
type Store[Tx any] struct {
	// New returns a further handle on the store, not yet open, as another replica or a
	// restarted process would have it.
	New func(t *testing.T) resource.Resource[Tx]
	// Write adds an amount to a counter, which starts at zero. A counter's name has up
	// to 20 letters and digits. Writes to different counters must not wait for each
	// other, unless the resource has only one session.
	Write func(ctx context.Context, tx Tx, counter string, amount int64) error
	// Read returns a counter and changes nothing.
	Read func(ctx context.Context, tx Tx, counter string) (int64, error)
}

// Run runs the suite as subtests of t. It calls newStore for each, to get an empty store.
func Run[Tx any](t *testing.T, newStore func(t *testing.T) Store[Tx]) {
	var traits resource.Traits
	described := t.Run("OpenDescribesTheResource", func(t *testing.T) {
		traits = Open(t, newStore(t), Owner()).Traits
		if traits.Name == "" || traits.Sessions < 1 {
			t.Errorf("the traits are %+v, want a name and at least one session", traits)
		}
		if traits.Stateless {
			t.Error("a stateless resource has no transactions or markers for this suite to check")
		}
	})
	if !described {
		return
	}
	if traits.Name == "" { // The -run flag has left out the subtest above.
		traits = Open(t, newStore(t), Owner()).Traits
	}
	for _, group := range [][]check[Tx]{
		sessionChecks[Tx](), markerChecks[Tx](), preparedChecks[Tx](), sweepChecks[Tx](), replicaChecks[Tx](),
	} {
		for _, c := range group {
			if c.applies == nil || c.applies(traits) {
				t.Run(c.name, func(t *testing.T) { c.run(t, newStore(t)) })
			}
		}
	}
}

type check[Tx any] struct {
	name    string
	applies func(resource.Traits) bool
	run     func(*testing.T, Store[Tx])
}

func canPrepare(traits resource.Traits) bool     { return traits.CanPrepare }
func cannotPrepare(traits resource.Traits) bool  { return !traits.CanPrepare }
func hasTwoSessions(traits resource.Traits) bool { return traits.Sessions > 1 }
func hasFewSessions(traits resource.Traits) bool { return traits.Sessions <= 128 }
