package postgres

import (
	"sync"
	"sync/atomic"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// Operations run the same few statements, and classifying a statement costs far more than looking it up.
var (
	knownEffects sync.Map
	knownBytes   atomic.Int64
)

const maxKnownBytes = 1 << 20

// effectsOf is [sqltext.EffectsOf] with a cache.
func effectsOf(sql string) sqltext.Effects {
	if known, ok := knownEffects.Load(sql); ok {
		return known.(sqltext.Effects) //nolint:forcetypeassert // The map has nothing else.
	}
	found := sqltext.EffectsOf(sql)
	knownEffects.Store(sql, found)
	if knownBytes.Add(int64(len(sql))) > maxKnownBytes {
		knownEffects.Clear()
		knownBytes.Store(0)
	}
	return found
}
