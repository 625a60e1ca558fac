package scale

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"time"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// usage is in bytes on disk. Store is all of NATS, which includes the
// journal and the events. Index is that of one coordinator.
type usage struct{ store, journal, events, index int64 }

func (s *site) usage() usage {
	stream := func(name string) int64 {
		return sizeOf(filepath.Join(s.nats.StoreDir, "jetstream", "$G", "streams", name))
	}
	return usage{
		store: sizeOf(s.nats.StoreDir), journal: stream(subjects.Default.JournalStream(0)), events: stream(subjects.Default.EventStream()),
		index: max(sizeOf(s.deployment.Path(s.owner.Name)), sizeOf(s.deployment.Path(s.standby.Name))),
	}
}

// sizeOf skips what cannot be read, as files come and go during the walk.
func sizeOf(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			if info, err := entry.Info(); err == nil {
				bytes += allocated(info)
			}
		}
		return nil
	})
	return bytes
}

func (u usage) String() string {
	const mebibyte = 1 << 20
	return fmt.Sprintf("NATS store %.1f MiB, index %.1f MiB", float64(u.store)/mebibyte, float64(u.index)/mebibyte)
}

func (s *site) measureDisk(context.Context) error {
	u, count := s.usage(), int64(s.finished)
	s.print("disk", "%s", u)
	s.print("bytes a transaction", "journal %d, events %d, index %d", u.journal/count, u.events/count, u.index/count)
	return nil
}

// upkeepTime is enough for a checkpoint and a trim. Both come with the next watermark.
const upkeepTime = 2 * time.Minute

// measureExpiry waits until the journal, the events and the index have each lost nine tenths.
func (s *site) measureExpiry(ctx context.Context, retention time.Duration) error {
	before, started := s.usage(), time.Now()
	if err := errors.Join(s.standby.Terminate(ctx), s.owner.Terminate(ctx)); err != nil {
		return err
	}
	if err := s.startCoordinators(ctx, "--retention", retention.String()); err != nil {
		return err
	}
	waiting, cancel := context.WithTimeout(ctx, 2*retention+upkeepTime)
	defer cancel()
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		u := s.usage()
		// NATS rewrites a stream's last block only while it is above 2 MiB, and half empty.
		if u.journal <= max(before.journal/10, min(before.journal/2, 2<<20)) && u.events <= before.events/10 && u.index <= before.index/10 {
			s.print("disk after "+time.Since(started).Round(time.Second).String(), "%s", u)
			return s.commit(ctx, s.finished)
		}
		select {
		case <-ticker.C:
		case <-waiting.Done():
			return fmt.Errorf("disk use has not fallen: the journal has %d bytes, the events %d and the index %d: %w",
				u.journal, u.events, u.index, waiting.Err())
		}
	}
}
