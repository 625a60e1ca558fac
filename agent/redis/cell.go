package redis

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
)

// valueType is a type as the command TYPE names it.
type valueType string

const (
	stringType valueType = "string"
	hashType   valueType = "hash"
	setType    valueType = "set"
	listType   valueType = "list"
)

// cell is what has a lock and a value: a string, a field of a hash, a member of a set, or the
// end of a list.
type cell struct {
	valueType
	key, member string
}

func (c cell) arguments(loaded string) []any {
	return []any{string(c.valueType), c.key, c.member, loaded}
}

// contents is a cell as its session sees it.
type contents struct {
	value  string
	exists bool
	// loaded is what the cell held when it was locked, in the script's notation.
	loaded string
}

// use locks a cell, and lets change look at its contents and alter them. Change returns the
// command that has the same effect in Redis, if any, which must be one that cannot fail on a key
// of the cell's type.
func (s *session) use(ctx context.Context, c cell, change func(*contents) ([]any, error)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.usable(); err != nil {
		return err
	}
	var write []any
	v, err := s.load(ctx, c)
	if err == nil {
		write, err = change(v)
	}
	if err != nil {
		s.failure = fmt.Errorf("the Redis %s %.80q: %w", c.valueType, c.key, err)
	} else if write != nil {
		s.writes = append(s.writes, write)
	}
	return s.failure
}

func (s *session) load(ctx context.Context, c cell) (*contents, error) {
	if v, ok := s.cells[c]; ok {
		return v, nil
	}
	if strings.HasPrefix(c.key, keyPrefix) {
		return nil, fmt.Errorf("keys that start with %q are the agent's own", keyPrefix)
	}
	if used, ok := s.types[c.key]; ok && used != c.valueType {
		return nil, fmt.Errorf("this transaction has used the key as a %s", used)
	}
	loaded, err := s.lock(ctx, c)
	if err != nil {
		return nil, err
	}
	v := &contents{loaded: loaded}
	v.value, v.exists = strings.CutPrefix(loaded, "=")
	s.cells[c], s.types[c.key] = v, c.valueType
	return v, nil
}

// lock waits for a cell's lock, and gives what the cell holds then.
func (s *session) lock(ctx context.Context, c cell) (string, error) {
	for deadline := time.Now().Add(s.claim.LockWait); ; {
		loaded, err := s.store.run(ctx, anyMemory, "load", s.arguments(c.arguments("")...)...)
		pause := 10 * time.Millisecond
		switch {
		case err == nil:
			return loaded[0], nil
		case errors.Is(err, errNext):
			pause = time.Millisecond
		case !errors.Is(err, errLocked):
			return "", err
		}
		if time.Now().After(deadline) {
			return "", resource.ErrConflict
		}
		if !backoff.Wait(ctx, pause) {
			return "", ctx.Err()
		}
	}
}
