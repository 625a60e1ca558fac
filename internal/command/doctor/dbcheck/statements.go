package dbcheck

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/agentfile"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

func (e *exam) checkSQL(ctx context.Context, kind database) {
	before, count := len(e.Findings), 0
	for _, o := range e.file.Operations {
		for _, list := range []struct {
			key        string
			statements []sqlop.Statement
		}{{"sql", o.SQL}, {"compensate", o.Compensate}, {"confirm", o.Confirm}, {"cancel", o.Cancel}} {
			count += len(list.statements)
			e.checkList(ctx, kind, "operations."+o.Name+"."+list.key, list.statements)
		}
		e.checkMeaning(o)
	}
	if e.file.Resource == "mysql" {
		if err := e.file.CheckCounts(ctx, e.db); errors.Is(err, agentfile.ErrCount) {
			e.FailWith(process.ExitUsage, "sql", err.Error(), "the agent does not start until that is done")
		}
	}
	if len(e.Findings) == before {
		e.Okf("sql", "the database accepts %s", doctor.Count(count, "statement"))
	}
}

// checkMeaning warns of SQL that runs, and may not do what its author thinks.
func (e *exam) checkMeaning(o sqlop.Operation) {
	for _, doubt := range o.Doubts() {
		e.Warn("sql", "operations."+o.Name+": "+doubt, "if they are to get the other, give the column a name of its own with AS")
	}
	for _, statement := range o.SQL {
		counted := statement.RequireRows != nil || o.RequireRows != nil
		if counted && e.file.Resource == "postgres" && (statement.Verb == "CALL" || statement.Verb == "DO") {
			e.Warn("sql", "operations."+o.Name+": require_rows does not see the rows that a CALL or DO changes",
				"RAISE an exception when no row is found")
		}
	}
}

func (e *exam) checkList(ctx context.Context, kind database, path string, statements []sqlop.Statement) {
	creates := false
	for i, statement := range statements {
		where := path
		if len(statements) > 1 {
			where = fmt.Sprintf("%s, statement %d", path, i+1)
		}
		parsing, cancel := context.WithTimeout(ctx, e.Timeout)
		err := kind.parse(parsing, statement.Statement)
		warning, warns := errors.AsType[caveat](err)
		switch {
		case err == nil:
		case warns:
			e.Warn("sql", where+": "+warning.message, warning.mend)
		case errors.Is(err, resource.ErrAborted):
			cause, mend, _ := strings.Cut(err.Error(), ": ")
			e.Fail("sql", where+" is refused, as "+cause, mend)
		case parsing.Err() != nil:
			e.Warn("sql", fmt.Sprintf("%s was not checked within %s", where, e.Timeout),
				"a lock on one of its tables may be in the way: try again, or raise --timeout")
		case creates:
			e.Warn("sql", where+": "+err.Error(),
				"nothing, if it uses what an earlier statement creates, which was not run; otherwise correct it")
		default:
			e.FailWith(process.ExitUsage, "sql", where+": "+err.Error(), "correct the statement, or make and grant what it names")
		}
		cancel()
		creates = creates || statement.Verb == "CREATE"
	}
}

func withQuestionMarks(statement sqltext.Statement) string {
	return statement.Text(func(int) string { return "?" })
}

// prepare has the server compile a statement, and drops it.
func prepare(ctx context.Context, on sqlstore.Tx, text string) error {
	statement, err := on.PrepareContext(ctx, text)
	if err != nil {
		return err
	}
	defer func() { _ = statement.Close() }()
	return nil
}
