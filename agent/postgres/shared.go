package postgres

import (
	"context"
	"encoding/hex"
	"errors"
	"slices"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/capability"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// sharing is the state of a transaction that several steps share. See [capability.Sharer].
type sharing struct {
	run runSteps
	// hasDeferrable reports that the database has constraints that may be checked only at the commit.
	hasDeferrable bool
	// altered reports that a statement may have changed something for the rest of the transaction.
	altered bool
	markers []resource.Stored
}

// A commit runs the query of every WITH HOLD cursor, and the guard's query always fails. So no step can
// commit the other steps' work without their markers. Closing the guard fails if a step has rolled that
// work back and begun a new transaction.
const (
	openGuard = "DECLARE syncpoint_guard CURSOR WITH HOLD FOR " +
		"SELECT ('syncpoint: a step cannot commit a shared transaction ' || random())::int"
	closeGuard = "CLOSE syncpoint_guard"
)

var errRunsAlone = errors.New("the step may have changed its transaction's settings")

// eachKey makes rows of the lists that keyLists gives, as $2 to $5.
const eachKey = "string_to_array($2, ','), string_to_array($3, ',')::int[], string_to_array($4, ','), string_to_array($5, ',')"

// tryEachLock tries to take each advisory lock of the comma-separated list $1.
const tryEachLock = "SELECT pg_try_advisory_xact_lock(unnest(string_to_array($1, ',')::bigint[]))"

// sharedStatements are the statements of [markers] in a form that takes many keys.
type sharedStatements struct{ admit, insert, failIfStale string }

func newSharedStatements(markerTable, watermarkTable string) sharedStatements {
	const (
		columns = "journal, shard, attempt, branch"
		journal = " WHERE owner = $1 AND journal = k.journal AND shard = k.shard"
	)
	// Each is a subquery for one value, which the planner cannot turn into a scan of the whole table.
	state := func(branch string) string {
		return "(SELECT state FROM " + markerTable + journal + " AND attempt = k.attempt AND branch = " + branch + ")"
	}
	isStale := "CASE WHEN (SELECT attempt FROM " + watermarkTable + journal + ") > k.attempt THEN " +
		state("'"+capability.Pin+"'") + " IS NULL ELSE false END"
	return sharedStatements{
		admit: "SELECT " + state("k.branch") + " IS NULL AND NOT " + isStale +
			" FROM unnest(" + eachKey + ") WITH ORDINALITY AS k (" + columns + ", n) ORDER BY n",
		insert: "INSERT INTO " + markerTable + " (owner, " + columns + ", state, detail)" +
			" SELECT $1, " + columns + ", '" + string(resource.StateCommitted) +
			"', decode(detail, 'hex') FROM unnest(" + eachKey + ", string_to_array($6, ',')) AS k (" + columns + ", detail)",
		failIfStale: "SELECT ('syncpoint: the attempt is below the watermark ' || attempt)::int" +
			" FROM unnest(" + eachKey + ") AS k (" + columns + ") WHERE " + isStale,
	}
}

// keyLists returns the owner, and a comma-separated list for each part of the keys. No key contains a comma.
func (m *markers) keyLists(keys []protocol.BranchKey) []string {
	var parts [4][]string
	for _, key := range keys {
		for i, part := range [...]string{key.Journal, strconv.Itoa(key.Shard), key.Attempt, key.Branch} {
			parts[i] = append(parts[i], part)
		}
	}
	lists := []string{m.owner}
	for _, part := range parts {
		lists = append(lists, strings.Join(part, ","))
	}
	return lists
}

func (s *transaction) share(ctx context.Context, send link, run runSteps, keys []protocol.BranchKey) ([]bool, error) {
	if !s.current {
		return nil, errors.New("steps share a transaction only at READ COMMITTED")
	}
	m, locks := s.store.markers, make([]string, len(keys))
	for i, key := range keys {
		if err := sqlstore.CheckKey(key); err != nil {
			return nil, err
		}
		locks[i] = strconv.FormatInt(m.claimLock(key), 10)
	}
	s.shared = &sharing{run: run}
	var locked, fresh []bool
	lists, one := m.keyLists(keys), func(value *bool) []any { return []any{value} }
	err := send(ctx,
		collect(ask(tryEachLock, strings.Join(locks, ",")), &locked, one),
		collect(ask(m.shared.admit, lists[0], lists[1], lists[2], lists[3], lists[4]), &fresh, one),
		ask("SELECT EXISTS (SELECT FROM pg_trigger WHERE tgdeferrable)").into(&s.shared.hasDeferrable),
		ask(openGuard))
	if err != nil {
		return nil, err
	}
	for i := range locked {
		locked[i] = locked[i] && fresh[i]
	}
	return locked, nil
}

// endStep is EndStep for a transaction that is alive.
func (s *transaction) endStep(ctx context.Context) error {
	switch {
	case s.shared.altered || s.mustDiscard:
		return errRunsAlone
	case !s.shared.hasDeferrable:
		return nil
	}
	// A later step must not repair a constraint that this step has broken. The savepoint restores the constraints' modes.
	var steps []step
	for _, sql := range []string{
		"SAVEPOINT syncpoint_step",
		"SET CONSTRAINTS ALL IMMEDIATE",
		"ROLLBACK TO syncpoint_step",
		"RELEASE syncpoint_step",
	} {
		steps = append(steps, step{sql: sql, meaning: endFailure})
	}
	return s.shared.run(ctx, steps...)
}

// MarkToo implements [capability.Sharer].
func (s *transaction) MarkToo(key protocol.BranchKey, marker resource.Marker) {
	s.shared.markers = append(s.shared.markers, resource.Stored{Key: key, Marker: marker})
}

// sharedSteps write the further markers, and then check their claims.
func (s *transaction) sharedSteps() ([]step, error) {
	if s.shared == nil {
		return nil, nil
	}
	var keys []protocol.BranchKey
	var details []string
	for _, stored := range s.shared.markers {
		if err := sqlstore.CheckMarker(stored.Marker); err != nil {
			return nil, err
		}
		keys, details = append(keys, stored.Key), append(details, hex.EncodeToString(stored.Detail))
	}
	m := s.store.markers
	lists, check := m.keyLists(keys), m.checkFresh(s.claim.Key)
	check.sql, check.args = m.shared.failIfStale, texts(lists...)
	return []step{
		{sql: closeGuard, meaning: endFailure},
		{sql: m.shared.insert, args: texts(slices.Concat(lists, []string{strings.Join(details, ",")})...), meaning: markerFailure}, check,
	}, nil
}

// Share implements [capability.Sharer].
func (s *session) Share(ctx context.Context, keys []protocol.BranchKey) ([]bool, error) {
	return s.share(ctx, pgxLink(s.conn.Conn()), s.run, keys)
}

// EndStep implements [capability.Sharer].
func (s *session) EndStep(ctx context.Context) error {
	if err := s.alive(); err != nil {
		return err
	}
	return s.endStep(ctx)
}

// Share implements [capability.Sharer].
func (s *sqlSession) Share(ctx context.Context, keys []protocol.BranchKey) ([]bool, error) {
	return s.share(ctx, s.send, s.run, keys)
}

// EndStep implements [capability.Sharer].
func (s *sqlSession) EndStep(ctx context.Context) error {
	if err := s.scope.Settle(func(seen sqlstore.Seen) error { return s.alive(ctx, seen) }); err != nil {
		return err
	}
	return s.endStep(ctx)
}
