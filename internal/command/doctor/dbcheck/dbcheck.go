// Package dbcheck examines the database of an agent file. It runs none of the file's SQL, and
// changes nothing.
package dbcheck

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

// Limits are the times that the checks go by.
type Limits struct {
	// Timeout bounds each check.
	Timeout time.Duration
	// OlderThan is the age from which a branch should no longer be prepared.
	OlderThan time.Duration
}

type exam struct {
	*doctor.Report
	Limits
	file     *agentfile.File
	db       *sql.DB
	sessions int
	engines  *sqlstore.Engines
}

// database has the checks that differ between kinds of database. An error means that a query failed, and
// is not a finding.
type database interface {
	// version gives the product and its version, and why it will not do.
	version(ctx context.Context) (name string, tooOld, err error)
	checkSettings(ctx context.Context) error
	// checkTables reports whether the marker tables are there, and can be used.
	checkTables(ctx context.Context) (usable bool, err error)
	// parse has the database compile a statement. Its error is an [sqlstore.Unsafe] if the agent would
	// refuse the statement, and a caveat if that runs with less than the usual guarantees.
	parse(ctx context.Context, statement sqltext.Statement) error
}

// caveat is a warning about a statement.
type caveat struct{ message, mend string }

func (c caveat) Error() string { return c.message }

// Run adds its findings to the report. It does nothing for a resource that is no database.
func Run(ctx context.Context, report *doctor.Report, file *agentfile.File, limits Limits) {
	e := &exam{Report: report, Limits: limits, file: file}
	kind := map[string]database{"postgres": postgres{e}, "mysql": mysql{e}, "sqlite": sqlite{e}}[file.Resource]
	if kind == nil {
		return
	}
	var err error
	if e.db, e.sessions, err = file.Inspect(); err != nil {
		e.FailWith(process.ExitUnknown, "database", err.Error(),
			"run this in the agent's working directory and as its user, who must be able to write the file and its folder")
		return
	}
	defer func() { _ = e.db.Close() }()
	advice := "start the server, and check the address, user, password and database after " + file.Resource + ": in the agent file"
	if !e.try(ctx, "database", advice, func(ctx context.Context) error { return e.checkVersion(ctx, kind) }) {
		return
	}
	const mend = "look at the database's log, or raise --timeout"
	e.try(ctx, "durability", mend, kind.checkSettings)
	usable := false
	e.try(ctx, "markers", mend, func(ctx context.Context) (err error) {
		usable, err = kind.checkTables(ctx)
		return err
	})
	// Opening the resource would make tables that are missing.
	if usable {
		hint := map[string]string{"mysql": "grant a right that the error names; otherwise "}[file.Resource]
		e.try(ctx, "in_doubt", hint+mend, e.checkInDoubt)
	}
	e.checkSQL(ctx, kind)
}

// try runs a check within the timeout, and reports whether the database answered.
func (e *exam) try(ctx context.Context, check, mend string, run func(context.Context) error) bool {
	ctx, cancel := context.WithTimeout(ctx, e.Timeout)
	defer cancel()
	err := run(ctx)
	if err != nil {
		e.FailWith(process.ExitUnknown, check, err.Error(), mend)
	}
	return err == nil
}

func (e *exam) checkVersion(ctx context.Context, kind database) error {
	name, tooOld, err := kind.version(ctx)
	switch {
	case err != nil:
		return fmt.Errorf("it cannot be reached: %w", err)
	case tooOld != nil:
		e.Fail("database", tooOld.Error(), "upgrade the server")
	default:
		e.Okf("database", "%s", name)
	}
	return nil
}

// needs has what an agent does with each of its tables.
var needs = []struct {
	table  string
	rights []string
}{
	{"syncpoint_markers", []string{"SELECT", "INSERT", "UPDATE", "DELETE"}},
	{"syncpoint_watermarks", []string{"SELECT", "INSERT", "UPDATE"}},
	{"syncpoint_format", []string{"SELECT"}},
}

const (
	tablesUsable = "the marker tables are there, with the rights that they need"
	tablesToCome = "the agent makes its marker tables at its first start"
)
