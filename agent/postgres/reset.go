package postgres

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// A transaction can leave settings, a role, cursors, temporary tables and advisory locks on its
// connection, even when it is prepared and then rolled back. Any function can do that unseen. So a
// session ends with statements that reset all of it, in the round trip of its last statement, where
// a pooler has not yet given the server's connection to another client.

var errNotReset = errors.New("the connection could not be reset")

// poolerSettings are applied by a pooler with SET, so they are not the defaults to which RESET returns.
var poolerSettings = []string{"client_encoding", "datestyle", "intervalstyle", "timezone", "application_name", "search_path"}

func hasHooks(config *pgxpool.Config) bool {
	return config.AfterConnect != nil || config.PrepareConn != nil || config.ConnConfig.AfterConnect != nil ||
		config.BeforeAcquire != nil //nolint:staticcheck // Pools still have it.
}

// resetFor returns the statements that reset a connection. A pool with hooks gets no reset, which
// would undo the hooks' settings.
func resetFor(config *pgxpool.Config) []string {
	if hasHooks(config) {
		return nil
	}
	last := "SELECT pg_advisory_unlock_all()"
	for name, value := range config.ConnConfig.RuntimeParams {
		if slices.Contains(poolerSettings, strings.ToLower(name)) {
			last += ", set_config(" + quote(name) + ", " + quote(value) + ", false)"
		}
	}
	return []string{"RESET ALL", "RESET SESSION AUTHORIZATION", "RESET ROLE", "CLOSE ALL", "UNLISTEN *", "DISCARD TEMP", last}
}

func (s *pgxSessions) resetSteps() []step {
	steps := make([]step, len(s.reset))
	for i, sql := range s.reset {
		steps[i] = step{sql: sql, meaning: func(error) error { return errNotReset }, after: true}
	}
	return steps
}

// noteResidue has the connection closed after a statement whose residue no reset will undo.
func (s *transaction) noteResidue(sql string) {
	effects := effectsOf(sql)
	if effects.Residue == sqltext.Lasting || (effects.Residue == sqltext.Resettable && !s.resets) {
		s.mustDiscard = true
	}
	if s.shared != nil && effects.ChangesTransaction {
		s.shared.altered = true
	}
	s.maySetRole = s.maySetRole || effects.SetsRole
}

// resumeRole switches back to the agent's role, which must write the marker and own the prepared
// transaction. Deferred triggers run first, under the role that the operation took.
func (s *transaction) resumeRole(ctx context.Context, run runSteps) error {
	if !s.maySetRole {
		return nil
	}
	return run(ctx, step{sql: "SET CONSTRAINTS ALL IMMEDIATE", once: true, meaning: endFailure},
		step{sql: "SELECT set_config('role', $1, true)", args: texts(s.role), once: true, meaning: endFailure})
}

// release rolls back any transaction, runs the further statements, and returns the connection to its pool.
// The pool closes a connection that is not idle by then.
func release(ctx context.Context, conn *pgxpool.Conn, further ...string) {
	defer conn.Release()
	raw := conn.Conn().PgConn()
	if raw.TxStatus() != statusIdle {
		further = append([]string{"ROLLBACK"}, further...)
	}
	if len(further) > 0 && !raw.IsClosed() && !raw.IsBusy() {
		ctx, cancel := sqlstore.ForRollback(ctx)
		defer cancel()
		if _, err := raw.Exec(ctx, strings.Join(further, "; ")).ReadAll(); err != nil {
			_ = raw.Close(ctx)
		}
	}
}
