package replica

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// foldInterval is how often the repeats of a failure are logged.
	foldInterval = 30 * time.Second
	// maxFolds bounds the distinct failures that are tracked. Further failures are counted together.
	maxFolds = 100
)

// failure is what tasks that fail alike have in common.
type failure struct {
	kind       protocol.Kind
	ops, cause string
}

// fold counts the repeats of a failure since it was last logged, and identifies the latest repeat.
type fold struct {
	repeats              int
	id, attempt, traceID string
}

// failureLog logs a failure at once, and after that only how often it has come again.
type failureLog struct {
	logger *slog.Logger

	mu    sync.Mutex
	folds map[failure]fold
}

func (l *failureLog) add(ctx context.Context, task *protocol.Record, cause string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	key := failure{task.Kind, opsOf(task), cause}
	if _, known := l.folds[key]; !known && len(l.folds) >= maxFolds {
		key = failure{cause: "one of many causes, which `coord show` has"}
	}
	latest := fold{id: task.ID, attempt: task.Attempt, traceID: traceID(ctx)}
	if before, known := l.folds[key]; known {
		latest.repeats = before.repeats + 1
	} else {
		l.write(ctx, key, latest)
	}
	l.folds[key] = latest
}

// flush logs the repeats, and forgets the failures that have had none.
func (l *failureLog) flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for key, f := range l.folds {
		if f.repeats == 0 {
			delete(l.folds, key)
			continue
		}
		l.write(context.Background(), key, f)
		l.folds[key] = fold{}
	}
}

func (l *failureLog) write(ctx context.Context, key failure, f fold) {
	l.logger.WarnContext(ctx, "a task failed, and will be repeated", "kind", key.kind, "ops", key.ops,
		"id", f.id, "attempt", f.attempt, "trace_id", f.traceID, "error", key.cause, "repeats", f.repeats)
}
