package redis

import (
	"context"
	"errors"
	"math"
	"strconv"
	"time"

	goredis "github.com/redis/go-redis/v9"

	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// Tx is the transaction that operations receive. Its methods are named after Redis's commands. A Tx sees
// its own writes, and no other client sees them before the commit.
//
// Each method locks the string, field, member or list that it names, against other operations, until the
// transaction ends. If a client outside Syncpoint changes a locked value meanwhile, nothing commits, and
// the operation runs again.
//
// Once a method has failed, nothing commits, even if the operation ignores the error.
type Tx struct{ session *session }

// Get reads a string, and reports whether the key exists.
func (tx *Tx) Get(ctx context.Context, key string) (value string, found bool, err error) {
	return tx.get(ctx, cell{stringType, key, ""})
}

// Set writes a string, which expires ttl after the commit. A ttl of zero means no expiry, and go-redis's
// KeepTTL keeps the present expiry.
func (tx *Tx) Set(ctx context.Context, key, value string, ttl time.Duration) error {
	return tx.session.use(ctx, cell{stringType, key, ""}, func(v *contents) ([]any, error) {
		v.value, v.exists = value, true
		switch {
		case ttl == 0:
			return []any{"SET", key, value}, nil
		case ttl == goredis.KeepTTL:
			return []any{"SET", key, value, "KEEPTTL"}, nil
		case ttl < 0:
			return nil, errors.New("the time to live is negative")
		}
		return []any{"SET", key, value, "PX", sqlstore.RoundUp(ttl, time.Millisecond, math.MaxInt64)}, nil
	})
}

// Del deletes a string.
func (tx *Tx) Del(ctx context.Context, key string) error {
	return tx.put(ctx, cell{stringType, key, ""}, "", false, "DEL", key)
}

// IncrBy adds change to the integer in a string, and returns the sum. A missing key counts as zero.
func (tx *Tx) IncrBy(ctx context.Context, key string, change int64) (int64, error) {
	return tx.add(ctx, cell{stringType, key, ""}, change, func(sum string) []any { return []any{"SET", key, sum, "KEEPTTL"} })
}

// HGet reads a field of a hash, and reports whether the field exists.
func (tx *Tx) HGet(ctx context.Context, key, field string) (value string, found bool, err error) {
	return tx.get(ctx, cell{hashType, key, field})
}

// HSet writes a field of a hash.
func (tx *Tx) HSet(ctx context.Context, key, field, value string) error {
	return tx.put(ctx, cell{hashType, key, field}, value, true, "HSET", key, field, value)
}

// HDel deletes a field of a hash.
func (tx *Tx) HDel(ctx context.Context, key, field string) error {
	return tx.put(ctx, cell{hashType, key, field}, "", false, "HDEL", key, field)
}

// HIncrBy adds change to the integer in a field of a hash, and returns the sum. A missing field counts as zero.
func (tx *Tx) HIncrBy(ctx context.Context, key, field string, change int64) (int64, error) {
	// Unlike HSET, HINCRBY keeps a field's own expiry. The sum has shown that it cannot fail.
	return tx.add(ctx, cell{hashType, key, field}, change, func(string) []any { return []any{"HINCRBY", key, field, change} })
}

// SIsMember reports whether a set has the member.
func (tx *Tx) SIsMember(ctx context.Context, key, member string) (bool, error) {
	_, found, err := tx.get(ctx, cell{setType, key, member})
	return found, err
}

// SAdd adds a member to a set.
func (tx *Tx) SAdd(ctx context.Context, key, member string) error {
	return tx.put(ctx, cell{setType, key, member}, "", true, "SADD", key, member)
}

// SRem removes a member from a set.
func (tx *Tx) SRem(ctx context.Context, key, member string) error {
	return tx.put(ctx, cell{setType, key, member}, "", false, "SREM", key, member)
}

// RPush appends a value to a list. Other clients may push and pop meanwhile.
func (tx *Tx) RPush(ctx context.Context, key, value string) error {
	return tx.put(ctx, cell{listType, key, ""}, "", false, "RPUSH", key, value)
}

func (tx *Tx) get(ctx context.Context, c cell) (value string, found bool, err error) {
	err = tx.session.use(ctx, c, func(v *contents) ([]any, error) {
		value, found = v.value, v.exists
		return nil, nil
	})
	return value, found, err
}

func (tx *Tx) put(ctx context.Context, c cell, value string, exists bool, command ...any) error {
	return tx.session.use(ctx, c, func(v *contents) ([]any, error) {
		v.value, v.exists = value, exists
		return command, nil
	})
}

func (tx *Tx) add(ctx context.Context, c cell, change int64, command func(sum string) []any) (sum int64, err error) {
	err = tx.session.use(ctx, c, func(v *contents) ([]any, error) {
		// Redis takes no plus sign and no leading zero.
		before, _ := strconv.ParseInt(v.value, 10, 64)
		if v.exists && strconv.FormatInt(before, 10) != v.value {
			return nil, errors.New("the value is not an integer")
		}
		if (before+change < before) != (change < 0) {
			return nil, errors.New("the sum would overflow")
		}
		sum = before + change
		v.value, v.exists = strconv.FormatInt(sum, 10), true
		return command(v.value), nil
	})
	return sum, err
}
