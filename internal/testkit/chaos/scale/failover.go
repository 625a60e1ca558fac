package scale

import (
	"context"
	"errors"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/testkit/proctest"
)

// measureTakeover leaves an owner without a standby.
func (s *site) measureTakeover(ctx context.Context) error {
	if proctest.Owner(0, s.owner, s.standby) != s.owner {
		return errors.New("the shard changed owners under load, so the heap was not the owner's: the machine may be too busy")
	}
	killed := time.Now()
	s.owner.Kill()
	s.owner, s.standby = s.standby, s.owner
	return s.timeNextCommit(ctx, "kill -9 to commit, with a standby", killed)
}

// measureRestart restarts the lone owner on its data, and then brings the standby back.
func (s *site) measureRestart(ctx context.Context) error {
	killed := time.Now()
	if err := s.owner.Restart(); err != nil {
		return err
	}
	if err := s.timeNextCommit(ctx, "kill -9 to commit, by a restart", killed); err != nil {
		return err
	}
	return startReady(ctx, s.standby)
}

func (s *site) timeNextCommit(ctx context.Context, label string, since time.Time) error {
	if err := s.commit(ctx, s.finished); err != nil {
		return err
	}
	s.finished++
	s.print(label, "%s", time.Since(since).Round(10*time.Millisecond))
	return nil
}
