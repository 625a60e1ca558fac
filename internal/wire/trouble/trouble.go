// Package trouble puts the transactions that need attention into groups by their cause.
package trouble

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"regexp"
	"slices"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// particulars matches the parts of an error that differ from one transaction to the next: ids, numbers, and the
// values that databases put in brackets and single quotes.
var particulars = regexp.MustCompile(`=\([^)]*\)|'[^']*'|[^\s]*\d[^\s]*`)

// Groups collects trouble. The zero value is ready to use.
type Groups struct {
	// keys caches the group key of each distinct error.
	keys   map[protocol.Trouble]string
	groups map[string]protocol.Trouble
}

// Key returns the key of the group to which one transaction's trouble belongs.
func (g *Groups) Key(t protocol.Trouble) string {
	cause := protocol.Trouble{Kind: t.Kind, Agent: t.Agent, Op: t.Op, Undoing: t.Undoing, Cause: t.Cause}
	if g.keys == nil {
		g.keys = map[protocol.Trouble]string{}
	}
	if g.keys[cause] == "" {
		pattern := particulars.ReplaceAllString(t.Cause, "_")
		sum := sha256.Sum256(fmt.Appendf(nil, "%s %q %q %t %s", t.Kind, t.Agent, t.Op, t.Undoing, pattern))
		g.keys[cause] = hex.EncodeToString(sum[:6])
	}
	return g.keys[cause]
}

// Add adds one transaction's trouble, or a whole group from another shard.
func (g *Groups) Add(t protocol.Trouble) {
	if t.Key == "" {
		t.Key, t.Count = g.Key(t), 1
	}
	if g.groups == nil {
		g.groups = map[string]protocol.Trouble{}
	}
	known, has := g.groups[t.Key]
	count := known.Count + t.Count
	if has && cmp.Or(known.Oldest.Compare(t.Oldest), cmp.Compare(known.Example, t.Example)) < 0 {
		t = known
	}
	t.Count = count
	g.groups[t.Key] = t
}

// maxGroups keeps an answer small when each error is unlike the others.
const maxGroups = 200

var worstFirst = []protocol.TroubleKind{
	protocol.TroubleDamaged, protocol.TroubleInDoubt, protocol.TroubleStuck, protocol.TroubleOffline, protocol.TroubleResync,
}

// Sorted returns the groups, worst kind first, and largest first within a kind. It returns at most maxGroups of
// each kind.
func (g *Groups) Sorted() []protocol.Trouble {
	sorted, ofKind := []protocol.Trouble{}, map[protocol.TroubleKind]int{}
	for _, t := range slices.SortedFunc(maps.Values(g.groups), func(a, b protocol.Trouble) int {
		return cmp.Or(slices.Index(worstFirst, a.Kind)-slices.Index(worstFirst, b.Kind), b.Count-a.Count, cmp.Compare(a.Key, b.Key))
	}) {
		if ofKind[t.Kind]++; ofKind[t.Kind] <= maxGroups {
			t.Summary = summary(t)
			sorted = append(sorted, t)
		}
	}
	return sorted
}

func summary(t protocol.Trouble) string {
	say := func(one, many string) string {
		if t.Count == 1 {
			return "1 " + one
		}
		return fmt.Sprint(t.Count, " ", many)
	}
	work := cmp.Or(t.Op, "a two-phase step")
	if t.Agent != "" {
		work += " at " + t.Agent
	}
	switch {
	case t.Kind == protocol.TroubleDamaged:
		return say("transaction is", "transactions are") + " damaged"
	case t.Kind == protocol.TroubleInDoubt:
		return say("transaction is in doubt, and waits", "transactions are in doubt, and wait") + " for " +
			cmp.Or(t.Agent, "an outside manager")
	case t.Kind == protocol.TroubleOffline:
		return say("saga waits", "sagas wait") + " for " + t.Agent + ", which is offline"
	case t.Kind == protocol.TroubleResync:
		return say("decision has", "decisions have") + " yet to reach " + cmp.Or(t.Agent, "an agent")
	case t.Undoing:
		return say("saga fails", "sagas fail") + " to undo " + work
	}
	return say("saga fails", "sagas fail") + " to run " + work
}
