package redis

import (
	"context"
	_ "embed" // For the script.
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

var (
	//go:embed markers.lua
	markersSource string
	//go:embed session.lua
	sessionSource string
	//go:embed store.lua
	storeSource string

	// A script with a header is refused for lack of memory before it starts, or not at all.
	// Only the commit of new work needs free memory, so that what was admitted can finish.
	freeMemory = newScript("#!lua flags=no-cluster\n")
	anyMemory  = newScript("#!lua flags=no-cluster,allow-oom\n")
)

func newScript(header string) *goredis.Script {
	return goredis.NewScript(header + storeSource + markersSource + sessionSource + "return dispatch()")
}

// Errors that stand for an answer of the script.
var (
	errLocked    = errors.New("another session has the lock")
	errNext      = errors.New("another session has the lock, and this one is next")
	errWrongType = errors.New("the key holds another type of value")
)

var answers = map[string]error{
	"ok":        nil,
	"marked":    resource.ErrMarked,
	"stale":     resource.ErrStale,
	"busy":      resource.ErrBusy,
	"unmarked":  resource.ErrNoMarker,
	"locked":    errLocked,
	"next":      errNext,
	"wrongtype": errWrongType,
	"deadlock":  fmt.Errorf("%w: sessions wait for each other's locks", resource.ErrConflict),
	"changed":   fmt.Errorf("%w: a value that the operation used has changed since", resource.ErrConflict),
	"expired":   fmt.Errorf("%w: the session's locks have expired, or Redis has restarted", resource.ErrConflict),
	"promoted":  errPromoted,
	"lost": fmt.Errorf("%w: Redis has lost commits that this agent saw, by a flush, a restore or a failover: put its data back",
		resource.ErrIncompatible),
}

// store runs the script's procedures for one owner, from Open to Close. go-redis sends a
// command again when its reply is lost, so every procedure is safe to repeat.
type store struct {
	client     *goredis.Client
	prefix     string
	acceptLoss bool
	// identity is the random name that the first Open gave to the owner's keys.
	identity string
	closed   atomic.Bool

	mu sync.Mutex
	// sequence is the highest count of the owner's commits that was seen to be durable.
	sequence int64
	// loggingRun is the server process whose append-only file is known to be complete.
	loggingRun string
}

func (s *store) close() {
	if s != nil {
		s.closed.Store(true)
	}
}

func (s *store) arguments(procedure string, args []any) []any {
	s.mu.Lock()
	defer s.mu.Unlock()
	least := s.sequence
	if s.acceptLoss {
		least = -1
	}
	return append([]any{procedure, s.prefix, s.identity, least}, args...)
}

// run runs a procedure, and gives its values, or the error that its answer stands for.
func (s *store) run(ctx context.Context, script *goredis.Script, procedure string, args ...any) ([]string, error) {
	_, values, err := parseReply(script.Run(ctx, s.client, nil, s.arguments(procedure, args)...))
	return values, err
}

// runDurably is run for an answer that others rely on. The server's settings are read straight
// after the procedure, on the same connection, so they are those of the process that ran it.
func (s *store) runDurably(ctx context.Context, script *goredis.Script, procedure string, args ...any) ([]string, error) {
	if s.acceptLoss {
		return s.run(ctx, script, procedure, args...)
	}
	var reply *goredis.Cmd
	for _, eval := range []func(context.Context, goredis.Scripter, []string, ...any) *goredis.Cmd{script.EvalSha, script.Eval} {
		pipe := s.client.Pipeline()
		reply = eval(ctx, pipe, nil, s.arguments(procedure, args)...)
		if err := s.checkDurability(ctx, pipe); err != nil {
			return nil, err
		}
		if !goredis.HasErrorPrefix(reply.Err(), "NOSCRIPT") && !errors.Is(reply.Err(), goredis.ErrNoScript) {
			break
		}
	}
	sequence, values, err := parseReply(reply)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.sequence = max(s.sequence, sequence)
	return values, err
}

func parseReply(reply *goredis.Cmd) (sequence int64, values []string, err error) {
	if values, err = reply.StringSlice(); err != nil {
		return 0, nil, err
	}
	if len(values) >= 2 {
		answer, known := answers[values[0]]
		if sequence, err = strconv.ParseInt(values[1], 10, 64); err == nil && known {
			return sequence, values[2:], answer
		}
	}
	return 0, nil, fmt.Errorf("the script's reply %.40q has no meaning", values)
}

// counted puts a list's length before it, as the script reads it.
func counted[T any](list []T) []any {
	args := append(make([]any, 0, 1+len(list)), len(list))
	for _, item := range list {
		args = append(args, item)
	}
	return args
}
