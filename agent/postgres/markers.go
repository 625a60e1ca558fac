package postgres

import (
	"crypto/sha256"
	"encoding/binary"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// markers is one owner's SQL on the marker tables. It holds no connection, so its
// statements can join any transaction.
type markers struct {
	schema, owner string

	look, lookIfCurrent, read string
	secure                    string
	insert, insertIfNew, put  string
	replace, failIfStale      string
	lockWatermark, raise      string
	pin, unpin, sweep         string
	listOpen, listWatermarks  string
	shared                    sharedStatements
}

const (
	whereJournal = " WHERE owner = $1 AND journal = $2 AND shard = $3"
	whereKey     = whereJournal + " AND attempt = $4 AND branch = $5"
	isCurrent    = "current_setting('transaction_isolation') = 'read committed'"
)

// newMarkers names the schema in every statement, because an operation may change
// the search path.
func newMarkers(schema, owner string) *markers {
	markerTable, watermarkTable := schema+".syncpoint_markers", schema+".syncpoint_watermarks"
	// At a stricter level the snapshot is older than the claim's lock, and at
	// SERIALIZABLE the read would make neighbouring markers conflict.
	const ifCurrent = " AND " + isCurrent
	insert := "INSERT INTO " + markerTable +
		" (owner, journal, shard, attempt, branch, state, detail) VALUES ($1, $2, $3, $4, $5, $6, $7)"
	// The CASE keeps the pin from being read for an attempt above the watermark.
	bars := whereJournal + " AND CASE WHEN attempt > $4 THEN NOT EXISTS (SELECT FROM " + markerTable + whereJournal +
		" AND attempt = $4 AND branch = '" + capability.Pin + "') END"
	const covered = whereJournal + " AND attempt >= $4 AND attempt < $5 AND attempt <> ALL (string_to_array($6, ','))"
	return &markers{
		schema: schema,
		owner:  owner,
		shared: newSharedStatements(markerTable, watermarkTable),

		look: "SELECT coalesce((SELECT state FROM " + markerTable + whereKey + "), '')," +
			" coalesce((SELECT attempt FROM " + watermarkTable + bars + "), '')",
		// One scan finds the markers from a branch's own to its forced decision. The row without
		// a branch has the watermark, if that bars the attempt.
		lookIfCurrent: "SELECT branch, state FROM " + markerTable + whereJournal +
			" AND attempt = $4 AND branch BETWEEN $5 AND $6" + ifCurrent +
			" UNION ALL SELECT '', attempt FROM " + watermarkTable + bars + ifCurrent,
		read: "SELECT state, detail FROM " + markerTable + whereKey,
		// A row lock is logged, so its commit waits for everything that was logged earlier. This lock does not
		// stop a session from replacing the marker. Without standbys, only the marker of an initiator's own
		// transaction, which has no detail, can be visible before it is durable.
		secure: "SELECT 1 FROM " + markerTable + whereKey + " AND (detail IS NULL OR " + hasStandbys + ") FOR KEY SHARE",

		insert:      insert,
		insertIfNew: insert + " ON CONFLICT DO NOTHING",
		put:         insert + " ON CONFLICT (owner, journal, shard, attempt, branch) DO UPDATE SET detail = excluded.detail",

		// Only an error keeps the server from running the COMMIT that is already on
		// its way, and plain SQL can raise one only by a cast that fails.
		replace: "WITH replaced AS (UPDATE " + markerTable + " SET state = $6, detail = $7" + whereKey + " AND state = $8 RETURNING 1)" +
			" SELECT (CASE count(*) WHEN 1 THEN '1' ELSE 'syncpoint: the marker has changed' END)::int FROM replaced",
		failIfStale: "SELECT ('syncpoint: the attempt is below the watermark ' || attempt)::int FROM " + watermarkTable + bars,

		lockWatermark: "INSERT INTO " + watermarkTable +
			" AS stored (owner, journal, shard, attempt, epoch, seq) VALUES ($1, $2, $3, '', '', 0)" +
			" ON CONFLICT (owner, journal, shard) DO UPDATE SET seq = stored.seq",
		raise: "INSERT INTO " + watermarkTable + " AS stored (owner, journal, shard, attempt, epoch, seq) VALUES ($1, $2, $3, $4, $5, $6)" +
			" ON CONFLICT (owner, journal, shard) DO UPDATE SET attempt = excluded.attempt, epoch = excluded.epoch, seq = excluded.seq" +
			" WHERE (stored.attempt, stored.seq) <= (excluded.attempt, excluded.seq)",
		pin: "INSERT INTO " + markerTable +
			" (owner, journal, shard, attempt, branch, state) SELECT owner, journal, shard, kept, '" + capability.Pin + "', '" +
			string(resource.StateNote) + "' FROM " + watermarkTable + ", unnest(string_to_array($4, ',')) AS kept" +
			whereJournal + " AND kept >= attempt",
		unpin: "DELETE FROM " + markerTable + covered + " AND branch = '" + capability.Pin + "'",
		// A locked marker may belong to a prepared transaction. A later sweep gets it.
		sweep: "DELETE FROM " + markerTable + " WHERE ctid = ANY (ARRAY(SELECT ctid FROM " + markerTable + covered +
			" AND state NOT IN " + sqlstore.OpenStates +
			" AND (branch NOT LIKE '%" + peersSuffix + "' OR NOT EXISTS (SELECT FROM pg_prepared_xacts WHERE strpos(gid, attempt) > 0))" +
			" LIMIT " + strconv.Itoa(sqlstore.SweepBatch) + " FOR UPDATE SKIP LOCKED))",

		listOpen: "SELECT journal, shard, attempt, branch, state, detail FROM " + markerTable +
			" WHERE owner = $1 AND state IN " + sqlstore.OpenStates,
		listWatermarks: "SELECT journal, shard, attempt, epoch, seq FROM " + watermarkTable + " WHERE owner = $1",
	}
}

// key gives the arguments for whereKey, followed by more.
func (m *markers) key(key protocol.BranchKey, more ...any) []any {
	return append([]any{m.owner, key.Journal, key.Shard, key.Attempt, key.Branch}, more...)
}

// readDurably reads a marker so that it is durable once the queries' transaction has committed.
func (m *markers) readDurably(key protocol.BranchKey, into *resource.Marker) []query {
	return []query{ask(m.read, m.key(key)...).into(&into.State, &into.Detail), ask(m.secure, m.key(key)...)}
}

// write gives the statement that stores the marker of a claim, or fails.
func (m *markers) write(claim resource.Claim, marker resource.Marker) step {
	key := claim.Key
	s := step{
		sql:     m.insert,
		args:    texts(m.owner, key.Journal, strconv.Itoa(key.Shard), key.Attempt, key.Branch, string(marker.State)),
		meaning: markerFailure,
	}
	s.args = append(s.args, marker.Detail)
	s.formats = []int16{0, 0, 0, 0, 0, 0, 1}
	if claim.From != "" {
		s.sql, s.args, s.formats = m.replace, append(s.args, []byte(claim.From)), append(s.formats, 0)
	}
	return s
}

func markerFailure(err error) error {
	switch code(err) {
	case codeDuplicate, codeBadCast:
		return resource.ErrMarked
	case codeSerialization:
		return sqlstore.Because(resource.ErrAborted, err)
	}
	return busyOnConflict(err)
}

// checkFresh gives the statement that fails for a key below the watermark.
//
// It must follow write, and take a new snapshot as it does at READ COMMITTED. A sweep
// raises the watermark and then deletes markers, so an earlier snapshot could show
// the old watermark although the insert no longer met the old marker.
func (m *markers) checkFresh(key protocol.BranchKey) step {
	return step{
		sql:  m.failIfStale,
		args: texts(m.owner, key.Journal, strconv.Itoa(key.Shard), key.Attempt),
		meaning: func(err error) error {
			if code(err) == codeBadCast {
				return resource.ErrStale
			}
			return busyOnConflict(err)
		},
	}
}

// claimLock is the advisory lock that stands for a claim until its marker is written.
func (m *markers) claimLock(key protocol.BranchKey) int64 {
	return lockNumber(m.schema, m.owner, key.Journal, strconv.Itoa(key.Shard), key.Attempt, key.Branch)
}

func lockNumber(names ...string) int64 {
	sum := sha256.Sum256([]byte(strings.Join(names, "\x00")))
	return int64(binary.BigEndian.Uint64(sum[:]) >> 1)
}
