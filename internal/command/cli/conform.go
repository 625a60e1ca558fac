package cli

import (
	"context"
	"errors"

	"github.com/syncpoint-go/syncpoint/internal/command/conform"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// Conform tests an agent against its duties, and prints the report.
func (s *Session) Conform(ctx context.Context, config conform.Config) error {
	if err := config.Validate(); err != nil {
		return err
	}
	return s.withLink(ctx, "", func(ctx context.Context, link *jetstream.Link) error {
		s.notef("testing agent %s in namespace %q", config.Agent, link.Namespace())
		report, err := conform.Run(ctx, link, config)
		failed := report.Print(s.out, s.options.JSON)
		return errors.Join(s.written(), err, failed)
	})
}
