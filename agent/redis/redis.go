package redis

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

const (
	// keyPrefix starts every key of this package's own.
	keyPrefix = "syncpoint:"
	// format is the version of those keys' layout.
	format = "1"

	defaultSessions = 16
)

// Config has the settings of a [Resource]. The zero value is ready to use.
type Config struct {
	// Sessions is how many operations a replica starts at once. Zero means 16.
	Sessions int
	// AcceptLoss allows a server that could lose a commit, or whose settings cannot be read. If the server
	// does lose a commit, work that was reported as done is gone, and a step or a compensation can be skipped
	// or run again, without any alarm.
	AcceptLoss bool
}

// Resource connects an agent to a Redis server.
type Resource struct {
	client *goredis.Client
	config Config
	opened atomic.Pointer[store]
}

var _ resource.Resource[*Tx] = (*Resource)(nil)

// New returns a resource that uses client, which the caller must still close. Cluster and Ring clients are
// not supported, because work and its marker must be on the same server.
func New(client *goredis.Client, config Config) *Resource {
	return &Resource{client: client, config: config}
}

// Open implements [resource.Resource].
func (r *Resource) Open(ctx context.Context, owner resource.Owner) (resource.Traits, error) {
	s, err := r.open(ctx, owner)
	if err != nil {
		return resource.Traits{}, fmt.Errorf("open Redis at %s for agent %s: %w", r.client.Options().Addr, owner.Agent, err)
	}
	r.opened.Swap(s).close()
	return resource.Traits{
		Name: "redis", Sessions: cmp.Or(r.config.Sessions, defaultSessions),
		IsConflict: func(err error) bool { return errors.Is(err, resource.ErrConflict) },
	}, nil
}

func (r *Resource) open(ctx context.Context, owner resource.Owner) (*store, error) {
	name, err := sqlstore.OwnerName(owner)
	if err != nil {
		return nil, err
	}
	if r.config.Sessions < 0 {
		return nil, fmt.Errorf("%w: Config.Sessions is negative", resource.ErrIncompatible)
	}
	s := &store{client: r.client, prefix: keyPrefix + name + ":", acceptLoss: r.config.AcceptLoss}
	if err := s.checkServer(ctx); err != nil {
		return nil, err
	}
	stored, err := s.runDurably(ctx, anyMemory, "open", format, rand.Text())
	if err != nil {
		return nil, err
	}
	if stored[0] != format {
		return nil, fmt.Errorf("%w: the syncpoint keys have format %s, and this release knows only format %s: "+
			"run the release that wrote them",
			resource.ErrIncompatible, stored[0], format)
	}
	s.identity = stored[1]
	return s, nil
}

// Close implements [resource.Resource]. It leaves the client open.
func (r *Resource) Close() error {
	r.opened.Swap(nil).close()
	return nil
}

// store returns the open store, unless one of the checks of a call's arguments failed.
func (r *Resource) store(checks ...error) (*store, error) {
	s := r.opened.Load()
	if s == nil {
		return nil, sqlstore.ErrClosed
	}
	return s, errors.Join(checks...)
}
