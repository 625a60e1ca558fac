package mysql

import (
	"database/sql"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// holdFor is how long a prepared branch keeps its connection.
const holdFor = 2 * time.Second

// heldBranches keeps the connections of prepared branches. Such a connection can do
// nothing else, and no other can finish the branch while it is open. Closing it leaves
// the branch prepared, for any replica to finish.
type heldBranches struct {
	mu       sync.Mutex
	limit    int
	branches map[protocol.BranchKey]*heldBranch
}

type heldBranch struct {
	conn   *sql.Conn
	expiry *time.Timer
}

func newHeldBranches(limit int) *heldBranches {
	return &heldBranches{limit: limit, branches: make(map[protocol.BranchKey]*heldBranch)}
}

// hold keeps the connection if there is room, and otherwise closes it.
func (h *heldBranches) hold(key protocol.BranchKey, conn *sql.Conn) {
	if !h.add(key, conn) {
		sqlstore.Discard(conn)
	}
}

func (h *heldBranches) add(key protocol.BranchKey, conn *sql.Conn) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.branches) >= h.limit || h.branches[key] != nil {
		return false
	}
	h.branches[key] = &heldBranch{conn: conn, expiry: time.AfterFunc(holdFor, func() {
		if conn := h.take(key); conn != nil {
			sqlstore.Discard(conn)
		}
	})}
	return true
}

// take returns the branch's connection, or nil.
func (h *heldBranches) take(key protocol.BranchKey) *sql.Conn {
	h.mu.Lock()
	defer h.mu.Unlock()
	branch := h.branches[key]
	if branch == nil {
		return nil
	}
	delete(h.branches, key)
	branch.expiry.Stop()
	return branch.conn
}

// close lets go of all connections, and of those that come later.
func (h *heldBranches) close() {
	h.mu.Lock()
	branches := h.branches
	h.limit, h.branches = 0, nil
	h.mu.Unlock()
	for _, branch := range branches {
		branch.expiry.Stop()
		sqlstore.Discard(branch.conn)
	}
}
