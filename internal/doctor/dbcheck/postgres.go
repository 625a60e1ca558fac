package dbcheck

import (
	"context"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/doctor"
	"github.com/syncpoint-go/syncpoint/internal/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/sqltext"
)

type postgres struct{ *exam }

func (p postgres) version(ctx context.Context) (name string, tooOld, err error) {
	var number int
	err = p.db.QueryRowContext(ctx, "SELECT 'PostgreSQL ' || current_setting('server_version'), current_setting('server_version_num')::int").Scan(&name, &number)
	return name, sqlstore.CheckPostgresVersion(number), err
}

// checkSettings leaves synchronous_commit alone, which each session turns on for itself.
func (p postgres) checkSettings(ctx context.Context) error {
	var fsync bool
	var most int
	err := p.db.QueryRowContext(ctx, "SELECT current_setting('fsync')::bool, current_setting('max_prepared_transactions')::int").Scan(&fsync, &most)
	if err != nil {
		return err
	}
	if fsync {
		p.Okf("durability", "fsync is on")
	} else {
		p.Fail("durability", "fsync is off, so a power cut can lose a prepared or committed branch", "set fsync = on, and reload the server")
	}
	// A prepared branch gives its session back, so there can be more of them than sessions.
	raise := fmt.Sprintf("ALTER SYSTEM SET max_prepared_transactions = %d, or more for several replicas, and restart the server", 4*p.sessions)
	switch {
	case most == 0:
		p.Warn("prepare", "max_prepared_transactions is 0, so this agent can only be a last agent, serve steps, or use confirm and cancel", raise)
	case most < p.sessions:
		p.Warn("prepare", fmt.Sprintf("max_prepared_transactions is %d, below the agent's %d sessions, so votes will be delayed under load", most, p.sessions), raise+"; or lower sessions")
	default:
		p.Okf("prepare", "max_prepared_transactions is %d, for %s", most, doctor.Count(p.sessions, "session"))
	}
	return p.checkForeignBranches(ctx)
}

func (p postgres) checkForeignBranches(ctx context.Context) error {
	names, err := sqlstore.Collect(ctx, p.db, func(name *string) []any { return []any{name} },
		`SELECT quote_literal(gid) FROM pg_prepared_xacts WHERE database = current_database() AND gid NOT LIKE 'syncpoint:%'
		AND prepared <= now() - make_interval(secs => $1) ORDER BY prepared`, p.OlderThan.Seconds())
	if len(names) > 0 {
		p.Warn("prepare", "old prepared transactions of another program keep their locks and hold up vacuum: "+doctor.Some(names),
			"have that program finish them, or use COMMIT PREPARED or ROLLBACK PREPARED")
	}
	return err
}

func (p postgres) checkTables(ctx context.Context) (bool, error) {
	var user, schema string
	var mayCreate, absent bool
	err := p.db.QueryRowContext(ctx, `SELECT quote_ident(current_user), quote_ident(coalesce(current_schema(), 'public')),
		coalesce(has_schema_privilege(current_schema(), 'CREATE'), false)`).Scan(&user, &schema, &mayCreate)
	if err != nil {
		return false, err
	}
	var grants []string
	for _, need := range needs {
		var missing bool
		var lacking string
		err := p.db.QueryRowContext(ctx, `SELECT to_regclass($1::text) IS NULL, coalesce(string_agg(name, ', '), '')
			FROM unnest($2::text[]) AS name WHERE NOT has_table_privilege(to_regclass($1::text), name)`, need.table, need.rights).Scan(&missing, &lacking)
		if err != nil {
			return false, err
		}
		if absent = absent || missing; lacking != "" {
			grants = append(grants, fmt.Sprintf("GRANT %s ON %s TO %s", lacking, need.table, user))
		}
	}
	switch {
	case len(grants) > 0:
		p.Fail("markers", user+" lacks rights on the marker tables", strings.Join(grants, "; "))
	case absent && !mayCreate:
		p.Fail("markers", "the marker tables are missing, and "+user+" may not make them", fmt.Sprintf("GRANT USAGE, CREATE ON SCHEMA %s TO %s, for the agent's first start", schema, user))
	case absent:
		p.Okf("markers", tablesToCome)
	default:
		p.Okf("markers", tablesUsable)
	}
	return len(grants) == 0 && !absent, nil
}

func (p postgres) parse(ctx context.Context, statement sqltext.Statement) error {
	return p.prepare(ctx, sqlop.PostgresText(statement))
}
