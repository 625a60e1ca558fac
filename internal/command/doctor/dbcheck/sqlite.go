package dbcheck

import (
	"context"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

type sqlite struct{ *exam }

// version reads the schema too, which shows a file that is no database.
func (s sqlite) version(ctx context.Context) (name string, tooOld, err error) {
	var objects int
	err = s.db.QueryRowContext(ctx, "SELECT 'SQLite ' || sqlite_version(), count(*) FROM sqlite_schema").Scan(&name, &objects)
	return name, nil, err
}

func (s sqlite) checkSettings(context.Context) error {
	s.Okf("durability", "the agent's connections sync every commit")
	return nil
}

func (s sqlite) checkTables(ctx context.Context) (bool, error) {
	var complete bool
	err := s.db.QueryRowContext(ctx, "SELECT count(*) = 3 FROM sqlite_schema WHERE name IN (?, ?, ?)",
		needs[0].table, needs[1].table, needs[2].table).Scan(&complete)
	switch {
	case err != nil:
	case complete:
		s.Okf("markers", tablesUsable)
	default:
		s.Okf("markers", tablesToCome)
	}
	return complete, err
}

// parse uses EXPLAIN, which lists a statement's program in place of running it.
func (s sqlite) parse(ctx context.Context, statement sqltext.Statement) error {
	text := withQuestionMarks(statement)
	if statement.Verb == "PRAGMA" {
		// Some pragmas take effect when they are compiled.
		return nil
	}
	if statement.Verb != "EXPLAIN" {
		text = "EXPLAIN " + text
	}
	_, err := s.db.ExecContext(ctx, text, make([]any, len(statement.Parameters))...)
	return err
}
