package jetstream

import (
	"context"
	"errors"
	"fmt"
	"strings"

	natsjs "github.com/nats-io/nats.go/jetstream"
)

// A benchmark compares transactions with plain durable publishes, in a namespace of its own.

func (l *Link) baselineSubject() string { return string(l.namespace) + ".baseline" }

// streamPrefix returns the prefix that the names of the namespace's streams have, and no other namespace's.
func (l *Link) streamPrefix() string { return string(l.namespace) + "~" }

// EnsureBaseline makes the file stream that [Link.PublishBaseline] writes to.
func (l *Link) EnsureBaseline(ctx context.Context, storage Storage) error {
	_, err := l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.streamPrefix() + "baseline", Subjects: []string{l.baselineSubject()},
	}, storage)
	return err
}

// PublishBaseline is an ordinary JetStream publish, with no header, that waits for its acknowledgement.
func (l *Link) PublishBaseline(ctx context.Context, data []byte) error {
	_, err := l.js.Publish(ctx, l.baselineSubject(), data)
	return err
}

// DeleteNamespace deletes every stream of the namespace, its journals too.
func (l *Link) DeleteNamespace(ctx context.Context) error {
	lister := l.js.StreamNames(ctx)
	// Deleting while listing would shift the pages.
	var own []string
	for name := range lister.Name() {
		if strings.HasPrefix(name, l.streamPrefix()) {
			own = append(own, name)
		}
	}
	err := lister.Err()
	for _, name := range own {
		err = errors.Join(err, l.js.DeleteStream(ctx, name))
	}
	if err != nil {
		return fmt.Errorf("delete the streams %s*: %w", l.streamPrefix(), err)
	}
	return nil
}
