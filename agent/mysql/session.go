package mysql

import (
	"cmp"
	"context"
	"database/sql"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/mysqlerr"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// holderVariable names a lock that a session's connection holds all its life. The
	// marker's row has the name, so others can tell whether that connection is open.
	holderVariable = "@syncpoint_holder"
	holderPrefix   = "syncpoint2:"
	// abandonedAfter is when the server closes a prepared branch's silent connection.
	// Were the agent's machine to vanish, it would otherwise hold the branch for hours.
	abandonedAfter = 30 * time.Second

	maxLockWaitSeconds = int64(protocol.MaxTimeout / time.Second)
)

// sessionSetup turns autocommit off so that nothing commits by itself after the server
// has rolled a transaction back.
var sessionSetup = []string{
	"SET autocommit = 0, @syncpoint_wait_timeout = @@wait_timeout, " + holderVariable + " = CONCAT('" + holderPrefix + "', UUID())",
	"DO GET_LOCK(" + holderVariable + ", 0)",
}

// session is one transaction. It writes its marker's row first, as the claim.
//
// Work that is known to commit in one phase runs in a plain transaction. After a crash, the server
// commits that if and only if the binary log has it, which does not hold for XA.
type session struct {
	store *store
	key   protocol.BranchKey
	peers []string
	// xid is empty in a plain transaction.
	xid string
	// risky, hidden and exposed gather the verdicts on the statements so far. See [sqlstore.Verdict].
	risky, hidden, exposed atomic.Bool
	// mustDiscard reports that a statement may have left state on the connection, which then must not serve
	// another session.
	mustDiscard atomic.Bool
	// conn is nil once the session has ended.
	conn  *sql.Conn
	scope *sqlstore.Scope
	// refused says that the connection is known to be in no XA transaction.
	refused bool
	// writesBefore is the connection's count of writes before any operation.
	writesBefore uint64
}

// Begin implements [resource.Resource].
func (r *Resource) Begin(ctx context.Context, claim resource.Claim) (resource.Session[Tx], error) {
	store, err := r.store(sqlstore.CheckKey(claim.Key))
	if err != nil {
		return nil, err
	}
	conn, err := sqlstore.Acquire(ctx, claim.LockWait, store.sessionConn)
	if err != nil {
		return nil, err
	}
	s := &session{store: store, key: claim.Key, peers: claim.Peers, conn: conn}
	if !claim.OnePhase && store.server.Load().canPrepare {
		s.xid = store.xids.format(claim.Key)
	}
	if err := s.begin(ctx, claim); err != nil {
		s.Rollback(ctx)
		return nil, err
	}
	return s, nil
}

func (s *store) sessionConn(ctx context.Context) (*sql.Conn, error) {
	if err := s.slots.Take(ctx); err != nil {
		return nil, err
	}
	conn, err := s.sessions.Conn(ctx)
	if err != nil {
		s.slots.Give()
	}
	return conn, err
}

func (s *session) begin(ctx context.Context, claim resource.Claim) error {
	err := s.run(ctx, fmt.Sprintf("SET innodb_lock_wait_timeout = %d, "+
		"lock_wait_timeout = %[1]d, wait_timeout = @syncpoint_wait_timeout, last_insert_id = 0",
		sqlstore.RoundUp(claim.LockWait, time.Second, maxLockWaitSeconds)))
	if err != nil {
		return err
	}
	start := "START TRANSACTION"
	if s.xid != "" {
		// The server admits each name once, so these sessions never queue for a marker's row.
		start = "XA START " + s.xid
	}
	err = s.run(ctx, start)
	if s.refused = mysqlerr.Number(err) == codeDuplicateXID; s.refused {
		return resource.ErrBusy
	} else if err != nil {
		return err
	}
	if err := s.store.markers.claim(ctx, inlined{s.conn}, claim); err != nil {
		return err
	}
	if claim.From == "" {
		// Read here, the watermark would fix the operations' snapshot early, and at
		// SERIALIZABLE stay locked against sweeps for as long as the branch is prepared.
		err := withConn(ctx, s.store.lookups, func(conn *sql.Conn) error {
			return s.store.markers.CheckFresh(ctx, inlined{conn}, s.key)
		})
		if err != nil {
			return err
		}
	}
	if s.writesBefore, err = s.countWrites(ctx); err != nil {
		return err
	}
	scope, err := sqlstore.NewScope(s.conn)
	if err == nil {
		s.scope, scope.Admit = scope, s.admit
	}
	return err
}

// admit checks an operation's statement. Only in XA does the server keep one from ending the
// transaction, which would commit work without its marker.
func (s *session) admit(ctx context.Context, query string) error {
	verdict, err := s.store.engines.Check(ctx, query)
	switch {
	case err != nil:
		return err
	case !verdict.Contained && !s.store.server.Load().canPrepare:
		return sqlstore.Unsafe("a statement such as CALL could end the transaction, " +
			"and XA, which prevents that, needs MySQL 8.0.30 where there is a binary log")
	case !verdict.Contained && s.xid == "":
		return resource.ErrNotOnePhase
	}
	if verdict.Risky {
		s.risky.Store(true)
	}
	if verdict.Leaves {
		s.mustDiscard.Store(true)
	}
	if verdict.Hidden {
		s.hidden.Store(true)
	}
	if verdict.Exposed {
		s.exposed.Store(true)
	}
	return nil
}

// checkAtomic asks the server about the writes that admit could not foresee. It warns of them at
// any rollback, also to a savepoint that undoes nothing.
func (s *session) checkAtomic(ctx context.Context, seen sqlstore.Seen) error {
	if seen.Refusal != nil || !s.risky.Swap(false) {
		return seen.Refusal
	}
	// Only a statement that uses a table clears the warnings of earlier ones.
	switch err := s.run(ctx, "SELECT 1 FROM syncpoint_format", "SAVEPOINT syncpoint_probe", "ROLLBACK TO syncpoint_probe"); {
	case mysqlerr.Number(err) == codeNoSavepoints && s.hidden.Load():
		// Aria forbids savepoints after reads and writes alike.
		return sqlstore.Unsafe("it has used an Aria table, and has run SQL that the agent could not see beforehand." +
			" If that was a write, it stays: undo it by hand, and convert the table to InnoDB")
	case mysqlerr.Number(err) == codeNoSavepoints:
		return nil
	case err != nil:
		return err
	}
	codes, err := sqlstore.Collect(ctx, s.conn, func(code *int) []any { return []any{new(string), code, new(string)} }, "SHOW WARNINGS")
	if !slices.Contains(codes, codeIncompleteRollback) {
		return err
	}
	// A temporary table, which ends with the connection, can give the same warning. MySQL then adds another, and MariaDB counts it.
	temporary := slices.Contains(codes, codeTemporaryTableStays)
	if !temporary {
		count, err := s.count(ctx, "Com_create_temporary_table", "Com_drop_temporary_table")
		temporary = err == nil && count > 0
	}
	switch {
	case !temporary:
		return sqlstore.Unsafe("it has written a table that has no transactions, through SQL that the agent could not see beforehand." +
			" That write stays: undo it by hand, and convert the table to InnoDB")
	case s.exposed.Load():
		return sqlstore.Unsafe("it has used a temporary table, and has run SQL that the agent could not see beforehand beside a table" +
			" that has no transactions. If it wrote that table, the write stays: undo it by hand, and convert the table to InnoDB")
	}
	s.mustDiscard.Store(true)
	return nil
}

// SetPeers implements [capability.PeerKeeper].
func (s *session) SetPeers(peers []string) { s.peers = peers }

func (s *session) run(ctx context.Context, statements ...string) error {
	for _, statement := range statements {
		if _, err := s.conn.ExecContext(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

// countWrites counts the rows that the connection has written, also from within
// functions and triggers, which no statement's result shows.
func (s *session) countWrites(ctx context.Context) (uint64, error) {
	return s.count(ctx, "Handler_write", "Handler_update", "Handler_delete")
}

// count adds up some of the connection's counters.
func (s *session) count(ctx context.Context, names ...string) (total uint64, err error) {
	counts, err := sqlstore.Collect(ctx, s.conn, func(count *uint64) []any { return []any{new(string), count} },
		"SHOW SESSION STATUS WHERE Variable_name IN ('"+strings.Join(names, "', '")+"')")
	if err == nil && len(counts) != len(names) {
		err = fmt.Errorf("the server does not show its counters %v", names)
	}
	for _, count := range counts {
		total += count
	}
	return total, err
}

func (s *session) Tx() Tx { return s.scope.Tx() }

func (s *session) Changed(ctx context.Context) (changed bool, err error) {
	if s.conn == nil {
		return true, sqlstore.ErrEnded
	}
	err = s.scope.Settle(func(seen sqlstore.Seen) (err error) {
		changed, err = s.changed(ctx, seen)
		return err
	})
	return changed || err != nil, err
}

func (s *session) changed(ctx context.Context, seen sqlstore.Seen) (bool, error) {
	err := aborted(s.checkAtomic(ctx, seen), seen)
	if err == nil && seen.Doubt {
		err = aborted(s.store.markers.checkClaimed(ctx, inlined{s.conn}, s.key), seen)
	}
	if err != nil || seen.Wrote {
		return true, err
	}
	writes, err := s.countWrites(ctx)
	return writes != s.writesBefore, err
}

// aborted translates the ways in which the server says that it has given up the
// transaction, and adds the operation's error as the likely cause.
func aborted(err error, seen sqlstore.Seen) error {
	if !errors.Is(err, errClaimGone) && !isRolledBack(err) && !isConflict(err) && mysqlerr.Number(err) != codeWrongXAState {
		return err
	}
	if isConflict(seen.Err) {
		err = seen.Err
	}
	return sqlstore.Because(resource.ErrAborted, err)
}

func (s *session) Prepare(ctx context.Context, marker resource.Marker) error {
	peers, err := json.Marshal(s.peers)
	if err == nil && s.xid == "" {
		err = fmt.Errorf("%w: the transaction was begun to commit in one phase", errors.ErrUnsupported)
	}
	if err != nil {
		s.Rollback(ctx)
		return err
	}
	if err = s.end(ctx, marker, peers, s.prepare()...); err == nil {
		s.store.held.hold(s.key, s.leave())
	}
	return err
}

func (s *session) prepare() []string {
	return []string{fmt.Sprintf("SET wait_timeout = %d", abandonedAfter/time.Second), "XA END " + s.xid, "XA PREPARE " + s.xid}
}

func (s *session) Commit(ctx context.Context, marker resource.Marker) error {
	statements := []string{"COMMIT AND NO CHAIN NO RELEASE"}
	switch {
	case s.xid == "":
	case s.store.server.Load().binlog:
		// After a crash, XA COMMIT ONE PHASE comes back prepared whether or not the log has it.
		statements = append(s.prepare(), "XA COMMIT "+s.xid)
	default:
		statements = []string{"XA END " + s.xid, "XA COMMIT " + s.xid + " ONE PHASE"}
	}
	err := s.end(ctx, marker, nil, statements...)
	if err == nil {
		_ = s.leave().Close() // Only returns it to the pool.
	}
	return err
}

// end writes the marker and runs the statements. It rolls back if anything fails.
func (s *session) end(ctx context.Context, marker resource.Marker, peers []byte, statements ...string) error {
	if s.conn == nil {
		return sqlstore.ErrEnded
	}
	seen := s.scope.End()
	err := cmp.Or(sqlstore.CheckMarker(marker), s.checkAtomic(ctx, seen))
	if err == nil {
		err = s.store.markers.fill(ctx, inlined{s.conn}, s.key, marker, peers)
	}
	if err == nil {
		err = s.run(ctx, statements...)
	}
	if err != nil {
		s.Rollback(ctx)
	}
	return aborted(err, seen)
}

func (s *session) Rollback(ctx context.Context) {
	if s.conn == nil {
		return
	}
	if s.scope != nil {
		s.scope.End()
	}
	ctx, cancel := sqlstore.ForRollback(ctx)
	defer cancel()
	// XA ROLLBACK runs only once XA END has shown that the name is this connection's,
	// or it could undo a branch that an earlier session prepared. Closing the connection
	// rolls back too, and keeps an unknown XA state from failing every later session.
	statements := []string{"XA END " + s.xid, "XA ROLLBACK " + s.xid}
	if s.xid == "" {
		statements = []string{"ROLLBACK AND NO CHAIN NO RELEASE"}
	}
	if !s.refused && s.run(ctx, statements...) != nil {
		sqlstore.Discard(s.conn)
	}
	_ = s.leave().Close()
}

// leave ends the session, and hands on its connection.
func (s *session) leave() *sql.Conn {
	conn := s.conn
	s.conn = nil
	if s.mustDiscard.Load() {
		sqlstore.Retire(conn)
	}
	s.store.slots.Give()
	return conn
}
