// Package backup keeps a namespace's streams in a folder, as JetStream's own snapshots with a manifest.
package backup

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// Manifest describes a backup. It is written last, so a folder without one is no backup.
type Manifest struct {
	Version   int                `json:"version"`
	Namespace subjects.Namespace `json:"namespace"`
	Started   time.Time          `json:"started"`
	Streams   []Stream           `json:"streams"`
}

// Stream describes the file of one stream.
type Stream struct {
	Name   string `json:"name"`
	SHA256 string `json:"sha256"`
	jetstream.Snapshot
}

const (
	version      = 1
	manifestName = "manifest.json"
)

func (s Stream) path(dir string) string { return filepath.Join(dir, filepath.Base(s.Name)+".snapshot") }

// Take copies the namespace into a folder that is new or empty.
func Take(ctx context.Context, link *jetstream.Link, dir string) (Manifest, error) {
	manifest := Manifest{Version: version, Namespace: link.Namespace(), Started: time.Now().UTC()}
	if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		return manifest, fmt.Errorf("%s is not empty: give each backup a folder of its own", dir)
	}
	names, err := link.LastingStreams(ctx)
	if err == nil {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return manifest, err
	}
	for _, name := range names {
		stream, err := takeStream(ctx, link, dir, name)
		// A trim that had begun before the hold was placed can spoil the first copy.
		if errors.Is(err, jetstream.ErrTrimmedMeanwhile) {
			stream, err = takeStream(ctx, link, dir, name)
		}
		if err != nil {
			return manifest, fmt.Errorf("copy stream %s: %w; %s is no backup", name, err, dir)
		}
		manifest.Streams = append(manifest.Streams, stream)
	}
	encode := func(file io.Writer) error { return json.NewEncoder(file).Encode(manifest) }
	return manifest, writeFile(filepath.Join(dir, manifestName), encode)
}

func takeStream(ctx context.Context, link *jetstream.Link, dir, name string) (Stream, error) {
	release, err := hold(ctx, link, name)
	if err != nil {
		return Stream{}, err
	}
	defer release()
	stream, sum := Stream{Name: name}, sha256.New()
	err = writeFile(stream.path(dir), func(file io.Writer) (err error) {
		stream.Snapshot, err = link.TakeSnapshot(ctx, name, io.MultiWriter(file, sum))
		return err
	})
	stream.SHA256 = hex.EncodeToString(sum.Sum(nil))
	return stream, err
}

// hold keeps a journal from being trimmed. If this process dies, the hold runs out.
func hold(ctx context.Context, link *jetstream.Link, name string) (release func(), err error) {
	const lease = 2 * time.Minute
	if err := link.HoldJournal(ctx, name, time.Now().Add(lease)); err != nil {
		return nil, err
	}
	holding, stop := context.WithCancel(ctx)
	var renewing sync.WaitGroup
	renewing.Go(func() {
		for backoff.Wait(holding, lease/4) {
			_ = link.HoldJournal(holding, name, time.Now().Add(lease))
		}
	})
	return func() {
		stop()
		renewing.Wait()
		_ = link.HoldJournal(context.WithoutCancel(ctx), name, time.Time{})
	}, nil
}

func writeFile(path string, write func(io.Writer) error) error {
	file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(write(file), file.Sync(), file.Close())
}

// Read gives the manifest of a backup whose files are all whole.
func Read(dir string) (manifest Manifest, err error) {
	data, err := os.ReadFile(filepath.Join(dir, manifestName))
	if err == nil {
		err = json.Unmarshal(data, &manifest)
	}
	if err != nil {
		return manifest, fmt.Errorf("%s is not a whole backup: %w", dir, err)
	}
	if manifest.Version != version {
		return manifest, fmt.Errorf("the backup in %s has format version %d, and this release reads version %d",
			dir, manifest.Version, version)
	}
	for _, stream := range manifest.Streams {
		sum := sha256.New()
		err := stream.read(dir, func(file io.Reader) error {
			_, err := io.Copy(sum, file)
			return err
		})
		if err != nil {
			return manifest, fmt.Errorf("%s is not a whole backup: %w", dir, err)
		}
		if hex.EncodeToString(sum.Sum(nil)) != stream.SHA256 {
			return manifest, fmt.Errorf("%s has changed since the backup was taken", stream.path(dir))
		}
	}
	return manifest, nil
}

func (s Stream) read(dir string, use func(io.Reader) error) error {
	file, err := os.Open(s.path(dir))
	if err != nil {
		return err
	}
	return errors.Join(use(file), file.Close())
}

// Options say how a backup is put back.
type Options struct {
	// Replicas is the number of copies of each stream. Zero means the number in the backup.
	Replicas int
	// UnusedSince says that no coordinator has run since the backup began.
	UnusedSince bool
}

// Restore makes the streams of a backup, none of which may exist.
func (m Manifest) Restore(ctx context.Context, link *jetstream.Link, dir string, options Options) error {
	for _, stream := range m.Streams {
		if exists, err := link.HasStream(ctx, stream.Name); err != nil {
			return err
		} else if exists {
			return fmt.Errorf("stream %s exists, and may be newer than the backup, so nothing was restored: "+
				"stop the coordinators, and delete the namespace's streams or use an empty NATS", stream.Name)
		}
	}
	for _, stream := range m.Streams {
		err := stream.read(dir, func(file io.Reader) error {
			return link.Restore(ctx, stream.Snapshot, file, options.Replicas, !options.UnusedSince)
		})
		if err != nil {
			return fmt.Errorf("restore stream %s: %w; start no coordinator, and delete the streams %s~* before you try again",
				stream.Name, err, m.Namespace)
		}
	}
	return nil
}
