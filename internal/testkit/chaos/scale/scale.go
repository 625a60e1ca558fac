// Package scale measures whether a coordinator's cost grows with the finished transactions that
// it retains. It runs two `coord serve` and one nats-server as processes, with agents that do nothing.
package scale

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

// Config describes a run.
type Config struct {
	// Points has the numbers of finished transactions at which to measure, in rising order.
	Points []int
	// Retention is what the coordinators are restarted with at the end, to see disk use fall.
	Retention time.Duration
	// Timeout bounds the whole run.
	Timeout time.Duration
}

// Validate checks the settings.
func (c Config) Validate() error {
	before := 0
	for _, point := range c.Points {
		if point <= before {
			return fmt.Errorf("the points are %v: they must be above zero, and rise", c.Points)
		}
		before = point
	}
	if len(c.Points) == 0 || c.Retention < time.Second || c.Timeout <= 0 {
		return errors.New("a run needs a point, a retention of a second or more, and a timeout")
	}
	return nil
}

// Run writes each figure as it has it. The working directory must be inside the module. After
// an error the logs are kept, and the error names their folder.
func Run(ctx context.Context, config Config, out io.Writer) error {
	if err := config.Validate(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, config.Timeout)
	defer cancel()
	dir, err := os.MkdirTemp("", "syncpoint-scale-")
	if err != nil {
		return err
	}
	s := &site{out: out}
	if err = s.start(ctx, dir); err == nil {
		err = s.measure(ctx, config)
	}
	s.close()
	if err != nil {
		return fmt.Errorf("%w (the logs are in %s)", err, dir)
	}
	return os.RemoveAll(dir)
}

func (s *site) measure(ctx context.Context, config Config) error {
	for _, point := range config.Points {
		_, _ = fmt.Fprintf(s.out, "%d finished transactions\n", point)
		if err := s.fill(ctx, point); err != nil {
			return fmt.Errorf("fill the retention: %w", err)
		}
		for _, step := range []func(context.Context) error{s.measureLookups, s.measureDisk, s.measureTakeover, s.measureRestart} {
			if err := step(ctx); err != nil {
				return err
			}
		}
	}
	_, _ = fmt.Fprintf(s.out, "restarted with --retention %s\n", config.Retention)
	return s.measureExpiry(ctx, config.Retention)
}

func (s *site) print(label, format string, args ...any) {
	_, _ = fmt.Fprintf(s.out, "  %-34s %s\n", label, fmt.Sprintf(format, args...))
}
