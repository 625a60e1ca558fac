package cli

import (
	"context"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/command/backup"
	"github.com/syncpoint-go/syncpoint/internal/command/serve"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

func (s *Session) link(conn *nats.Conn) (*jetstream.Link, error) {
	return jetstream.NewInDomain(conn, s.options.Namespace.OrDefault(), s.options.Domain, s.logger())
}

// withLink uses the NATS that the flags name, or with a data folder, the embedded NATS of a coordinator that is stopped.
func (s *Session) withLink(ctx context.Context, data string, use func(context.Context, *jetstream.Link) error) error {
	run := func(conn *nats.Conn) error {
		link, err := s.link(conn)
		if err != nil {
			return err
		}
		return use(ctx, link)
	}
	if data != "" {
		return serve.WithEmbedded(data, s.logger(), run)
	}
	var err error
	if ctx, err = s.connectToNATS(ctx); err != nil {
		return err
	}
	return run(s.conn)
}

// Backup copies the namespace into a folder.
func (s *Session) Backup(ctx context.Context, dir, data string) error {
	return s.withLink(ctx, data, func(ctx context.Context, link *jetstream.Link) error {
		manifest, err := backup.Take(ctx, link, dir)
		if err == nil {
			s.notef("copied %d streams of namespace %q to %s", len(manifest.Streams), manifest.Namespace, dir)
		}
		return err
	})
}

// Restore puts a backup back.
func (s *Session) Restore(ctx context.Context, dir, data string, options backup.Options) error {
	manifest, err := backup.Read(dir)
	if err != nil {
		return err
	}
	if manifest.Namespace != s.options.Namespace.OrDefault() {
		return fmt.Errorf("the backup is of namespace %q, which the agents' markers name too: give that with --namespace",
			manifest.Namespace)
	}
	err = s.withLink(ctx, data, func(ctx context.Context, link *jetstream.Link) error {
		return manifest.Restore(ctx, link, dir, options)
	})
	if err != nil {
		return err
	}
	s.notef("restored namespace %q as it was at %s", manifest.Namespace, manifest.Started.Format(time.RFC3339))
	if !options.UnusedSince {
		s.notef("start the coordinators and agents, settle what `agent in-doubt` lists, and then run `coord accept-journal`")
	}
	return nil
}
