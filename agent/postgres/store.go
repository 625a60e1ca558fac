package postgres

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// database is the part of a resource that is the same for every driver.
type database struct{ opened atomic.Pointer[store] }

// store is the state of a resource between Open and Close.
type store struct {
	finishing lender
	// sessions is how many can work at once.
	sessions int
	// pgx is nil for an [SQLResource].
	pgx *pgxSessions

	markers *markers
	gids    *gids
	// home is the database and the schema of the tables.
	home string
	// cluster is the SQL for the server's identifier, which a standby shares with its primary.
	cluster string
	server  atomic.Pointer[settings]
}

// settings holds the server settings that the resource depends on. Each Recover reads them again.
type settings struct {
	canPrepare bool
	// commitMaySkipStandby reports that a successful COMMIT PREPARED may not have reached the standbys.
	commitMaySkipStandby bool
	// custom has the result of customSettings, for an [SQLResource].
	custom string
}

// traits reads the settings outside any transaction, where they are the defaults.
func (s *store) traits(ctx context.Context) (resource.Traits, error) {
	var now settings
	var cluster string
	queries := []query{
		ask("SELECT current_setting('max_prepared_transactions')::int > 0, "+hasStandbys+
			" AND ("+skipsWaits+" OR "+hidesWarnings+"), "+s.cluster).
			into(&now.canPrepare, &now.commitMaySkipStandby, &cluster),
	}
	if s.pgx == nil {
		queries = append(queries, ask(customSettings).into(&now.custom))
	}
	if err := s.send(ctx, queries...); err != nil {
		return resource.Traits{}, err
	}
	s.server.Store(&now)
	return resource.Traits{
		Name: "postgres", CanPrepare: now.canPrepare, Sessions: s.sessions,
		Probes: true, IsConflict: isConflict, IsConstraint: isConstraint,
		Place: sqlstore.Digest(cluster, s.home),
	}, nil
}

// open makes a store, to which connect gives its connections.
func (d *database) open(ctx context.Context, owner resource.Owner, connect func(context.Context, *store) error) (resource.Traits, error) {
	s := new(store)
	traits, err := s.open(ctx, owner, connect)
	if err != nil {
		s.close()
		return resource.Traits{}, fmt.Errorf("open PostgreSQL: %w", err)
	}
	d.opened.Swap(s).close()
	return traits, nil
}

func (s *store) open(ctx context.Context, owner resource.Owner, connect func(context.Context, *store) error) (resource.Traits, error) {
	name, err := sqlstore.OwnerName(owner)
	if err == nil {
		err = connect(ctx, s)
	}
	if err != nil {
		return resource.Traits{}, err
	}
	var database, schema string
	var version int
	err = s.send(ctx, ask("SELECT current_database(), current_setting('server_version_num')::int").into(&database, &version))
	if err = cmp.Or(err, sqlstore.CheckPostgresVersion(version)); err != nil {
		return resource.Traits{}, err
	}
	if err := s.finishing.lend(ctx, func(send link) (err error) {
		schema, err = ensureTables(ctx, send)
		return err
	}); err != nil {
		return resource.Traits{}, err
	}
	s.cluster = "(SELECT system_identifier::text FROM pg_control_system())"
	if err := s.send(ctx, ask("SELECT "+s.cluster)); rejectsTransaction(err) {
		// Some hosts do not show the server's identifier.
		s.cluster = "''"
	}
	s.markers, s.gids, s.home = newMarkers(schema, name), newGIDs(database, schema, name), database+"."+schema
	return s.traits(ctx)
}

func (s *store) close() {
	if s != nil && s.finishing != nil {
		s.finishing.close()
	}
	if s != nil && s.pgx != nil && s.pgx.pooled {
		// Close waits for the sessions that are still open, which only their users can end.
		go s.pgx.pool.Close()
	}
}

// Close implements [resource.Resource]. It leaves the caller's pool open.
func (d *database) Close() error {
	d.opened.Swap(nil).close()
	return nil
}

// store returns the open store, unless one of the checks of a call's arguments failed.
func (d *database) store(checks ...error) (*store, error) {
	s := d.opened.Load()
	if s == nil {
		return nil, sqlstore.ErrClosed
	}
	return s, errors.Join(checks...)
}
