package agentfile

import (
	"cmp"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// ErrCount is a require_rows on a MySQL procedure whose count is a sum over several statements. An
// UPDATE that finds nothing and an INSERT into a log would then pass for one row.
var ErrCount = errors.New("require_rows cannot count the rows of a procedure that has several statements: " +
	"have it SIGNAL when it finds no row and leave require_rows out, or end it with a SELECT of the rows")

// countedCalls gives the procedures whose rows each operation requires.
func (f *File) countedCalls() map[sqltext.Name]string {
	calls := map[sqltext.Name]string{}
	for _, o := range f.Operations {
		for i, statement := range slices.Concat(o.SQL, o.Compensate, o.Confirm, o.Cancel) {
			if statement.Procedure.Object != "" && (statement.RequireRows != nil || (i < len(o.SQL) && o.RequireRows != nil)) {
				calls[statement.Procedure] = o.Name
			}
		}
	}
	return calls
}

// CheckCounts looks for [ErrCount] in the procedures whose text the file's MySQL user may read.
func (f *File) CheckCounts(ctx context.Context, db *sql.DB) error {
	for procedure, operation := range f.countedCalls() {
		var body string
		err := db.QueryRowContext(ctx, `SELECT COALESCE(MAX(routine_definition), '') FROM information_schema.routines
			WHERE routine_type = 'PROCEDURE' AND routine_schema = COALESCE(NULLIF(?, ''), DATABASE()) AND routine_name = ?`,
			procedure.Schema, procedure.Object).Scan(&body)
		if err == nil && !sqltext.HasOneCount(body) {
			err = ErrCount
		}
		if err != nil {
			return fmt.Errorf("operations.%s: CALL %s: %w", operation, procedure.Object, err)
		}
	}
	return nil
}

// countChecker is an agent that starts only once CheckCounts has passed.
type countChecker struct {
	Agent
	file    *File
	waiting atomic.Pointer[error]
}

func (c *countChecker) Run(ctx context.Context) error {
	db, _, err := c.file.Inspect()
	if err != nil {
		return err
	}
	for err = c.file.CheckCounts(ctx, db); err != nil && !errors.Is(err, ErrCount) && ctx.Err() == nil; err = c.file.CheckCounts(ctx, db) {
		if c.waiting.Swap(new(err)) == nil {
			cmp.Or(c.file.Config.Logger, slog.Default()).Warn("waiting for the database", "agent", c.file.Name, "error", err)
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
		}
	}
	_ = db.Close() // It has only read.
	c.waiting.Store(nil)
	if errors.Is(err, ErrCount) {
		return err
	}
	return c.Agent.Run(ctx)
}

func (c *countChecker) Ready() error {
	if err := c.waiting.Load(); err != nil {
		return *err
	}
	return c.Agent.Ready()
}
