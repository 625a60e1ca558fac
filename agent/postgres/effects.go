package postgres

import (
	"regexp"
	"sync"
	"sync/atomic"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// effects is what the text of a statement says that it may do beside its work.
type effects struct {
	residue                      sqltext.Residue
	changesTransaction, setsRole bool
}

var (
	changesTransaction = regexp.MustCompile(`(?is)(^|;|\*/|--[^\n]*\n)\s*(SET|RESET|CREATE|DECLARE|CLOSE|DISCARD|DO|CALL|COMMIT|END|ROLLBACK|ABORT|PREPARE)\b|set_config`)
	setsRole           = regexp.MustCompile(`(?i)\bSET\s+(?:LOCAL\s+|SESSION\s+)?ROLE\b|'role'`)
)

// Operations run the same few statements, and reading one costs about as much as sending it.
var (
	knownEffects sync.Map
	knownBytes   atomic.Int64
)

const maxKnownBytes = 1 << 20

func effectsOf(sql string) effects {
	if known, is := knownEffects.Load(sql); is {
		return known.(effects) //nolint:forcetypeassert // The map has nothing else.
	}
	found := effects{sqltext.Postgres.ResidueOf(sql), changesTransaction.MatchString(sql), setsRole.MatchString(sql)}
	if knownEffects.Store(sql, found); knownBytes.Add(int64(len(sql))) > maxKnownBytes {
		knownEffects.Clear()
		knownBytes.Store(0)
	}
	return found
}
