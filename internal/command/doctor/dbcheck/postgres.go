package dbcheck

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

type postgres struct{ *exam }

func (p postgres) version(ctx context.Context) (name string, tooOld, err error) {
	var number int
	err = p.db.QueryRowContext(ctx,
		"SELECT 'PostgreSQL ' || current_setting('server_version'), current_setting('server_version_num')::int").Scan(&name, &number)
	return name, sqlstore.CheckPostgresVersion(number), err
}

// checkSettings leaves synchronous_commit alone, which each session turns on for itself.
func (p postgres) checkSettings(ctx context.Context) error {
	var fsync bool
	var most int
	err := p.db.QueryRowContext(ctx, "SELECT current_setting('fsync')::bool, current_setting('max_prepared_transactions')::int").
		Scan(&fsync, &most)
	if err != nil {
		return err
	}
	if fsync {
		p.Okf("durability", "fsync is on")
	} else {
		p.Fail("durability", "fsync is off, so a power cut can lose a prepared or committed branch",
			"set fsync = on, and reload the server")
	}
	// A prepared branch gives its session back, so there can be more of them than sessions.
	raise := fmt.Sprintf("ALTER SYSTEM SET max_prepared_transactions = %d, or more for several replicas, and restart the server",
		4*p.sessions)
	switch {
	case most == 0:
		p.Warn("prepare",
			"max_prepared_transactions is 0, so this agent can only be a last agent, serve steps, or use confirm and cancel", raise)
	case most < p.sessions:
		p.Warn("prepare", fmt.Sprintf("max_prepared_transactions is %d, below the agent's %d sessions, "+
			"so votes will be delayed under load", most, p.sessions), raise+"; or lower sessions")
	default:
		p.Okf("prepare", "max_prepared_transactions is %d, for %s", most, doctor.Count(p.sessions, "session"))
	}
	return cmp.Or(p.checkStandbys(ctx), p.checkForeignBranches(ctx))
}

func (p postgres) checkStandbys(ctx context.Context) error {
	var isStandby bool
	var awaited string
	var followers int
	err := p.db.QueryRowContext(ctx, `SELECT pg_is_in_recovery(), current_setting('synchronous_standby_names'),
		(SELECT count(*) FROM pg_stat_replication WHERE pid NOT IN (SELECT active_pid FROM pg_replication_slots `+
		`WHERE slot_type = 'logical' AND active)
			OR current_setting('synchronous_standby_names') <> '')`).Scan(&isStandby, &awaited, &followers)
	switch {
	case err != nil:
	case isStandby:
		p.Fail("standby", "the server is a standby, which takes no writes", "give the agent the primary's address")
	case awaited != "" && followers == 0:
		p.Fail("standby", "no standby is connected, and every commit waits for one, as synchronous_standby_names is "+awaited,
			"start the standby, or clear that setting")
	case awaited != "":
		p.Okf("standby", "commits wait for %s", awaited)
	case followers > 0:
		p.Warn("standby", "no commit waits for the server's standbys, so a failover to one can lose prepared and committed branches",
			"name them in synchronous_standby_names, or never promote them")
	}
	return err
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
			FROM unnest($2::text[]) AS name WHERE NOT has_table_privilege(to_regclass($1::text), name)`,
			need.table, need.rights).Scan(&missing, &lacking)
		if err != nil {
			return false, err
		}
		absent = absent || missing
		if lacking != "" {
			grants = append(grants, fmt.Sprintf("GRANT %s ON %s TO %s", lacking, need.table, user))
		}
	}
	switch {
	case len(grants) > 0:
		p.Fail("markers", user+" lacks rights on the marker tables", strings.Join(grants, "; "))
	case absent && !mayCreate:
		p.Fail("markers", "the marker tables are missing, and "+user+" may not make them",
			fmt.Sprintf("GRANT USAGE, CREATE ON SCHEMA %s TO %s, for the agent's first start", schema, user))
	case absent:
		p.Okf("markers", tablesToCome)
	default:
		p.Okf("markers", tablesUsable)
	}
	return len(grants) == 0 && !absent, nil
}

// parse compiles the statement in a transaction. That keeps a pooler on one server connection, and its
// locks show what the statement would write.
func (p postgres) parse(ctx context.Context, statement sqltext.Statement) error {
	tx, err := p.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer func() { _ = tx.Rollback() }()
	text := sqlop.PostgresText(statement)
	if err := prepare(ctx, tx, text); err != nil {
		return err
	}
	var foreign, unlogged string
	err = tx.QueryRowContext(ctx, `SELECT coalesce(min(relname) FILTER (WHERE relkind = 'f'), ''), `+
		`coalesce(min(relname) FILTER (WHERE relpersistence = 'u'), '')
		FROM pg_locks JOIN pg_class ON oid = relation WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock'`).Scan(&foreign, &unlogged)
	switch {
	case foreign != "":
		return sqlstore.ForeignWrite(foreign)
	case unlogged != "":
		return caveat{
			"a crash or a failover empties the table " + unlogged + ", though its changes were reported as committed",
			"ALTER TABLE " + unlogged + " SET LOGGED, unless it is a cache",
		}
	case sqltext.EffectsOf(text).Notifies:
		return caveat{
			"PostgreSQL cannot prepare a notification, so a branch that sends one is refused unless it is the last agent",
			"use it as a step or the last agent, or publish a message on commit",
		}
	}
	return err
}
