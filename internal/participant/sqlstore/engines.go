package sqlstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqltext"
)

// Engines finds the statements that would write a MySQL table that has no transactions, such as one
// of MyISAM, Aria or MEMORY. No rollback undoes such a write, so it must not begin. Engines is safe
// for concurrent use.
type Engines struct {
	// DB reads the catalog, and Schema is its database.
	DB     Tx
	Schema string

	mu         sync.Mutex
	statements map[string]sqltext.Reach
	schemas    map[string]*catalog
}

// catalog has the objects of a schema, by their names in lower case.
type catalog struct {
	read, expires time.Time
	tables        map[string]table
	routines      map[string][]sqltext.Reach
	// risky says that one of the tables has no transactions.
	risky bool
}

// table is a table or a view.
type table struct {
	// engine is empty if it has transactions.
	engine string
	// behind has the names in a view.
	behind   []sqltext.Name
	triggers []sqltext.Reach
}

const (
	maxStatements = 4096
	// catalogCost is the share of the time that may go into reading the catalog again.
	catalogCost = 100
)

// Verdict is what Engines knows of a statement that may run.
type Verdict struct {
	// Contained reports that the statement cannot end its transaction.
	Contained bool
	// Risky says that there are tables without transactions near it, which it could reach in ways that
	// neither its text nor the catalog shows.
	Risky bool
	// Hidden says that it does run SQL that neither of them shows.
	Hidden bool
	// Exposed reports that the statement runs hidden SQL in a schema that has a non-transactional table.
	Exposed bool
	// Leaves reports that the statement may leave state on its connection.
	Leaves bool
}

// Check gives an [Unsafe] error for a statement that writes such a table, itself or through views,
// triggers and routines.
func (e *Engines) Check(ctx context.Context, query string) (Verdict, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	reach, known := e.statements[query]
	if !known {
		if e.statements == nil || len(e.statements) >= maxStatements {
			e.statements, e.schemas = map[string]sqltext.Reach{}, map[string]*catalog{}
		}
		reach = sqltext.ReachOf(query)
		reach.Names = nil
		e.statements[query] = reach
	}
	w := walk{Engines: e, started: time.Now(), isNew: !known}
	err := w.follow(ctx, e.Schema, reach)
	if err == nil && w.hidden {
		// Hidden SQL may name any table of the connection's schema.
		err = w.follow(ctx, e.Schema, sqltext.Reach{Calls: []sqltext.Name{{}}})
	}
	return Verdict{
		Contained: reach.Contained,
		Risky:     w.risky || w.hidden || !reach.Contained,
		Hidden:    w.hidden,
		Exposed:   w.hidden && w.risky,
		Leaves:    w.leaves,
	}, err
}

// walk follows one statement through the catalog.
type walk struct {
	*Engines
	started time.Time
	// isNew says that the statement has not been seen, so its tables may be newer than the catalog.
	isNew                 bool
	risky, hidden, leaves bool
	visited               []visit
}

type visit struct {
	sqltext.Name
	routine bool
}

func (w *walk) follow(ctx context.Context, schema string, reach sqltext.Reach) error {
	w.hidden, w.leaves = w.hidden || reach.Hidden, w.leaves || reach.Leaves
	for i, name := range slices.Concat(reach.Targets, reach.Calls) {
		next := visit{sqltext.Name{Schema: cmp.Or(name.Schema, schema), Object: strings.ToLower(name.Object)}, i >= len(reach.Targets)}
		if slices.Contains(w.visited, next) {
			continue
		}
		w.visited = append(w.visited, next)
		c, err := w.catalog(ctx, next)
		if err != nil {
			return err
		}
		w.risky = w.risky || c.risky
		further := c.routines[next.Object]
		if !next.routine {
			t := c.tables[next.Object]
			if t.engine != "" {
				return Unsafe(fmt.Sprintf("the table %s has the engine %s, whose changes cannot be rolled back: "+
					"run ALTER TABLE %[1]s ENGINE = InnoDB", name.Object, t.engine))
			}
			further = append([]sqltext.Reach{{Targets: t.behind}}, t.triggers...)
		}
		for _, reach := range further {
			if err := w.follow(ctx, next.Schema, reach); err != nil {
				return err
			}
		}
	}
	return nil
}

const listObjects = `SELECT IF(xa = 'YES' OR table_type = 'VIEW', 'table', 'risk'), table_name, COALESCE(t.engine, '')
	FROM information_schema.tables t LEFT JOIN information_schema.engines e ON e.engine = t.engine
	WHERE table_schema = ? AND table_type <> 'SEQUENCE'
UNION ALL SELECT 'view', table_name, view_definition FROM information_schema.views WHERE table_schema = ?
UNION ALL SELECT 'trigger', event_object_table, COALESCE(action_statement, '') ` +
	`FROM information_schema.triggers WHERE event_object_schema = ?
UNION ALL SELECT 'routine', routine_name, COALESCE(routine_definition, '') FROM information_schema.routines WHERE routine_schema = ?`

func (w *walk) catalog(ctx context.Context, of visit) (*catalog, error) {
	if c := w.schemas[of.Schema]; c != nil {
		_, listed := c.tables[of.Object]
		if !c.read.Before(w.started) || (w.started.Before(c.expires) && (listed || !w.isNew || of.routine)) {
			return c, nil
		}
	}
	type object struct{ kind, name, text string }
	began := time.Now()
	objects, err := Collect(ctx, w.DB, func(o *object) []any { return []any{&o.kind, &o.name, &o.text} },
		listObjects, of.Schema, of.Schema, of.Schema, of.Schema)
	if err != nil {
		return nil, fmt.Errorf("read the tables' engines: %w", err)
	}
	c := &catalog{read: time.Now(), tables: map[string]table{}, routines: map[string][]sqltext.Reach{}}
	c.expires = c.read.Add(max(time.Second, catalogCost*c.read.Sub(began)))
	for _, o := range objects {
		name := strings.ToLower(o.name)
		t := c.tables[name]
		switch o.kind {
		case "routine":
			c.routines[name] = append(c.routines[name], sqltext.ReachOf(o.text))
			continue
		case "risk":
			t.engine, c.risky = o.text, true
		case "view":
			t.behind = sqltext.ReachOf(o.text).Names
		case "trigger":
			t.triggers = append(t.triggers, sqltext.ReachOf(o.text))
		}
		c.tables[name] = t
	}
	w.schemas[of.Schema] = c
	return c, nil
}
