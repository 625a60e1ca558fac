package redis

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// noWriter is the writer of a marker that no session stored.
const noWriter = "-"

func markerID(key protocol.BranchKey) string {
	return fmt.Sprintf("%s,%d,%s,%s", key.Journal, key.Shard, key.Attempt, key.Branch)
}

func markerText(marker resource.Marker, writer string) string {
	return string(marker.State) + " " + writer + " " + string(marker.Detail)
}

func (s *store) parseMarker(id, text string) (resource.Marker, error) {
	state, rest, _ := strings.Cut(text, " ")
	_, detail, _ := strings.Cut(rest, " ")
	marker := resource.Marker{State: resource.State(state), Detail: []byte(detail)}
	if sqlstore.CheckMarker(marker) != nil {
		return resource.Marker{}, fmt.Errorf("the marker %s in %smarkers is %.20q, so Redis may have applied only some of its writes: "+
			"undo them by hand, and repair the marker as docs/redis.md says", id, s.prefix, state)
	}
	return marker, nil
}

func (s *store) marker(ctx context.Context, procedure, id string, args ...any) (resource.Marker, error) {
	stored, err := s.runDurably(ctx, anyMemory, procedure, append([]any{id}, args...)...)
	if err != nil {
		return resource.Marker{}, err
	}
	return s.parseMarker(id, stored[0])
}

// Finish implements [resource.Resource]. Nothing is ever prepared.
func (r *Resource) Finish(_ context.Context, key protocol.BranchKey, _ bool) error {
	if _, err := r.store(sqlstore.CheckKey(key)); err != nil {
		return err
	}
	return resource.ErrNotPrepared
}

// Mark implements [resource.Resource].
func (r *Resource) Mark(ctx context.Context, key protocol.BranchKey, marker resource.Marker) (resource.Marker, error) {
	s, err := r.store(sqlstore.CheckKey(key), sqlstore.CheckMarker(marker))
	if err != nil {
		return resource.Marker{}, err
	}
	return s.marker(ctx, "mark", markerID(key), markerText(marker, noWriter))
}

// Read implements [resource.Resource].
func (r *Resource) Read(ctx context.Context, key protocol.BranchKey) (resource.Marker, error) {
	s, err := r.store(sqlstore.CheckKey(key))
	if err != nil {
		return resource.Marker{}, err
	}
	return s.marker(ctx, "read", markerID(key))
}

// Recover implements [resource.Resource].
func (r *Resource) Recover(ctx context.Context) (resource.Recovery, error) {
	s, err := r.store()
	if err != nil {
		return resource.Recovery{}, err
	}
	pairs, err := s.runDurably(ctx, anyMemory, "recover")
	var found resource.Recovery
	for i := 0; err == nil && i+1 < len(pairs); i += 2 {
		err = s.addRecovered(&found, pairs[i], pairs[i+1])
	}
	return found, err
}

// addRecovered adds an open marker, or a watermark, whose id has only a journal and a shard.
func (s *store) addRecovered(found *resource.Recovery, id, text string) error {
	if parts := strings.Split(id, ","); len(parts) == 4 {
		key, ok := sqlstore.ParseKey(parts[0], parts[1], parts[2], parts[3])
		if !ok {
			return fmt.Errorf("%sopen has the member %.80q, which is not a marker's id", s.prefix, id)
		}
		marker, err := s.parseMarker(id, text)
		found.Open = append(found.Open, resource.Stored{Key: key, Marker: marker})
		return err
	}
	attempt, sighting, _ := strings.Cut(text, " ")
	watermark := resource.Watermark{Attempt: attempt}
	if err := json.Unmarshal([]byte(sighting), &watermark.Sighting); err != nil {
		return fmt.Errorf("read the watermark of %.40q: %w", id, err)
	}
	found.Watermarks = append(found.Watermarks, watermark)
	return nil
}

// Sweep implements [resource.Resource].
func (r *Resource) Sweep(ctx context.Context, w resource.Watermark) error {
	return r.SweepExcept(ctx, w, "", nil)
}

// SweepExcept is like Sweep, but covers only the attempts at or after from, and spares the attempts in
// keep. An agent calls it to delete markers while older work is still waiting.
func (r *Resource) SweepExcept(ctx context.Context, w resource.Watermark, from string, keep []string) error {
	s, err := r.store(sqlstore.CheckWatermark(w))
	if err != nil {
		return err
	}
	sighting, err := json.Marshal(w.Sighting)
	if err != nil {
		return err
	}
	journal := fmt.Sprintf("%s,%d", w.Journal, w.Shard)
	_, err = s.runDurably(ctx, anyMemory, "raise", slices.Concat([]any{journal, w.Attempt, sighting, from}, counted(keep))...)
	for after := []string{journal + "," + from}; err == nil && len(after) > 0; {
		after, err = s.run(ctx, anyMemory, "sweep", after[0], journal+","+w.Attempt, sqlstore.SweepBatch)
	}
	return err
}
