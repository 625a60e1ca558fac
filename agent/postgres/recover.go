package postgres

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

type preparedRow struct {
	gid   string
	since time.Time
}

// Recover implements [resource.Resource].
func (d *database) Recover(ctx context.Context) (resource.Recovery, error) {
	s, err := d.store()
	if err != nil {
		return resource.Recovery{}, err
	}
	traits, err := s.traits(ctx)
	if err != nil {
		return resource.Recovery{}, err
	}
	found := resource.Recovery{Traits: &traits}
	var prepared []preparedRow
	err = s.briefly(ctx,
		// Prepared transactions come first, so that one that commits an open marker
		// meanwhile is in at least one of the lists.
		collect(ask("SELECT gid, prepared FROM pg_prepared_xacts WHERE starts_with(gid, $1)", s.gids.prefix), &prepared,
			func(p *preparedRow) []any { return []any{&p.gid, &p.since} }),
		collect(ask(s.markers.listOpen, s.markers.owner), &found.Open, func(m *resource.Stored) []any {
			return []any{&m.Key.Journal, &m.Key.Shard, &m.Key.Attempt, &m.Key.Branch, &m.State, &m.Detail}
		}),
		collect(ask(s.markers.listWatermarks, s.markers.owner), &found.Watermarks, func(w *resource.Watermark) []any {
			return []any{&w.Journal, &w.Shard, &w.Attempt, &w.Epoch, &w.Sequence}
		}))
	if err != nil {
		return resource.Recovery{}, err
	}
	for _, row := range prepared {
		branch, err := s.describe(ctx, row)
		if err != nil {
			return resource.Recovery{}, fmt.Errorf("prepared transaction %q: %w", row.gid, err)
		}
		found.Prepared = append(found.Prepared, branch)
	}
	return found, nil
}

func (s *store) describe(ctx context.Context, row preparedRow) (resource.Prepared, error) {
	key, peers, ok := s.gids.parse(row.gid)
	branch := resource.Prepared{Key: key, Since: row.since}
	switch {
	case !ok:
		return branch, errors.New("its name is of an unknown format: finish it with the release that prepared it")
	case peers == "":
		return branch, nil
	case peers != peersElsewhere:
		branch.Peers = strings.Split(peers, ",")
		return branch, nil
	}
	note, err := s.read(ctx, peersNote(key))
	if errors.Is(err, resource.ErrNoMarker) {
		return branch, nil // Finished and swept since it was listed.
	} else if err != nil {
		return branch, err
	}
	err = json.Unmarshal(note.Detail, &branch.Peers)
	return branch, err
}
