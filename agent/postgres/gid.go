package postgres

import (
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	maxGIDBytes = 199
	// peersElsewhere stands in a gid for peers that are stored in a note.
	peersElsewhere = "*"
	// peersSuffix makes the branch of that note, which no agent's key can have.
	peersSuffix   = "#peers"
	maxRemembered = 4096
)

// gids names one owner's prepared transactions:
//
//	syncpoint:<owner's digest>:<journal>:<shard>:<attempt>:<branch>:<peer>,<peer>
//
// The name is all that can be read of a prepared transaction from outside.
type gids struct {
	prefix string

	// recent spares Finish, which knows only the key, a search for the name.
	mu     sync.Mutex
	recent map[protocol.BranchKey]string
}

// newGIDs takes the database into the digest, since the names are server-wide.
func newGIDs(database, schema, owner string) *gids {
	return &gids{
		prefix: "syncpoint:" + sqlstore.Digest(database, schema, owner) + ":",
		recent: make(map[protocol.BranchKey]string),
	}
}

// stem is the part of the name that the key decides.
func (g *gids) stem(key protocol.BranchKey) string {
	return g.prefix + key.Journal + ":" + strconv.Itoa(key.Shard) + ":" + key.Attempt + ":" + key.Branch + ":"
}

func (g *gids) format(key protocol.BranchKey, peers []string) (gid string, hasPeers bool) {
	stem := g.stem(key)
	gid = stem + strings.Join(peers, ",")
	if len(gid) > maxGIDBytes || slices.ContainsFunc(peers, func(peer string) bool { return !sqlstore.IsName(peer) }) {
		return stem + peersElsewhere, false
	}
	return gid, true
}

// parse takes apart a name that has this owner's prefix.
func (g *gids) parse(gid string) (key protocol.BranchKey, peers string, ok bool) {
	parts := strings.Split(strings.TrimPrefix(gid, g.prefix), ":")
	if len(parts) != 5 {
		return key, "", false
	}
	key, ok = sqlstore.ParseKey(parts[0], parts[1], parts[2], parts[3])
	return key, parts[4], ok
}

func (g *gids) remember(key protocol.BranchKey, gid string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	// Branches that another replica finishes are never recalled.
	if len(g.recent) >= maxRemembered {
		clear(g.recent)
	}
	g.recent[key] = gid
}

func (g *gids) recall(key protocol.BranchKey) (gid string, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	gid, ok = g.recent[key]
	delete(g.recent, key)
	return gid, ok
}

func peersNote(key protocol.BranchKey) protocol.BranchKey {
	key.Branch += peersSuffix
	return key
}

func quote(gid string) string { return "'" + strings.ReplaceAll(gid, "'", "''") + "'" }
