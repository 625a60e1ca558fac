package jetstream

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"

	natsjs "github.com/nats-io/nats.go/jetstream"
)

// The server's codes for the errors that nats.go has no name for.
const (
	codeAccountFull         natsjs.ErrorCode = 10002
	codeNoPeers             natsjs.ErrorCode = 10005
	codeServerFull          natsjs.ErrorCode = 10023
	codeMaxConsumers        natsjs.ErrorCode = 10026
	codeMaxStreams          natsjs.ErrorCode = 10027
	codeCannotReserve       natsjs.ErrorCode = 10047
	codeMessageTooLarge     natsjs.ErrorCode = 10054
	codeSubjectsOverlap     natsjs.ErrorCode = 10065
	codeReplicasNeedCluster natsjs.ErrorCode = 10074
	codeStreamFull          natsjs.ErrorCode = 10077
	codeMaxBytesRequired    natsjs.ErrorCode = 10113
	codeNoTier              natsjs.ErrorCode = 10120
	codeMaxStreamBytes      natsjs.ErrorCode = 10122
	codeInactiveThreshold   natsjs.ErrorCode = 10153
)

// advice says what to change, for each refusal of a stream or consumer that persists until someone changes a
// setting.
var advice = map[natsjs.ErrorCode]string{
	codeReplicasNeedCluster: "more than one replica needs a NATS cluster",
	codeNoTier:              "the account has no tier for this number of replicas: set --replicas to one that it has",
	codeMaxStreams:          "raise the account's max_streams: a namespace has four streams, and one for each shard and each agent",
	codeMaxConsumers:        "raise max_consumers: an agent's stream has one consumer, and one for each shard and each replica",
	codeCannotReserve: "streams have reserved all the room: " +
		"raise the account's max_file or the server's max_file_store, or lower another stream's max_bytes",
	codeMaxBytesRequired:  "the account has max_bytes_required: give the stream a max_bytes",
	codeMaxStreamBytes:    "lower the stream's max_bytes, or raise the account's disk_max_stream_bytes",
	codeSubjectsOverlap:   "another stream takes the namespace's subjects: narrow its subjects, or use another --namespace",
	codeInactiveThreshold: "raise inactive_threshold in the stream's consumer_limits to two minutes or more",
}

// explain adds advice to a JetStream error, and wraps ErrIncompatible if retrying cannot help.
func explain(err error) error {
	if what, lasts := advice[errorCode(err)]; lasts {
		return fmt.Errorf("%w: %s: %w", ErrIncompatible, what, err)
	}
	if IsAbsent(err) {
		return fmt.Errorf("JetStream does not answer (%w): enable it on the server and for this account; %s", err, DomainAdvice())
	}
	return err
}

// tier returns the account's use and limits for streams with the given number of replicas. The returned MaxStore
// counts every copy, as Store does. The server reports a tier's limit for one copy, but an account's limit for all
// copies.
func (l *Link) tier(ctx context.Context, replicas int) (natsjs.Tier, error) {
	info, err := l.js.AccountInfo(ctx)
	if err != nil {
		return natsjs.Tier{}, err
	}
	tier, tiered := info.Tiers["R"+strconv.Itoa(replicas)]
	if !tiered {
		return info.Tier, nil
	}
	tier.Limits.MaxStore *= int64(replicas)
	return tier, nil
}

const (
	// leastReserved is the smallest reservation, in bytes, that holds the largest frame.
	leastReserved = 1 << 20
	// assumedRoom is the number of bytes to share out if neither the account nor the servers report a limit.
	assumedRoom = 8 << 30
)

// unreserved returns the bytes that one more stream could reserve, or assumedRoom.
func unreserved(tier natsjs.Tier, storage Storage) int64 {
	room := storage.MaxBytes
	if own := tier.Limits.MaxStore / int64(max(1, storage.Replicas)); own > 0 {
		room = min(own, cmp.Or(room, own))
	}
	if room <= 0 {
		return assumedRoom
	}
	return room - int64(tier.ReservedStore) //nolint:gosec // It is a sum of int64 limits.
}

// shareOf returns how many of the remaining bytes a stream should reserve, so that some remain for agents that
// come later. It also returns the fewest bytes that the stream can work with.
func (l *Link) shareOf(stream string, room int64) (share, least int64) {
	least = leastReserved
	switch l.roleOf(stream) {
	case roleJournal:
		share = room / (2 * max(1, l.shards.Load()))
	case roleEvents:
		share = room / 4
	case roleAgent:
		share = min(room/32, 256<<20)
	case roleQueue:
		share = min(room/8, 256<<20)
	default:
		share, least = min(room/256, 4<<20), leastReserved/4
	}
	return max(share, least), least
}

// createWithLimit creates a stream with a max_bytes, which some accounts require of every stream.
func (l *Link) createWithLimit(ctx context.Context, config natsjs.StreamConfig, storage Storage) (natsjs.Stream, error) {
	tier, err := l.tier(ctx, config.Replicas)
	if err != nil {
		return nil, err
	}
	if role := l.roleOf(config.Name); role == roleEvents || role == roleRegistry {
		config.Discard = natsjs.DiscardNew
	}
	wanted, least := l.shareOf(config.Name, unreserved(tier, storage))
	if most := tier.Limits.StoreMaxStreamBytes; most > 0 {
		wanted = min(wanted, most)
	}
	// What is reserved on the servers cannot be read, so halve the size until it fits.
	config.MaxBytes = wanted
	stream, err := l.js.CreateStream(ctx, config)
	for cannotReserve(err) && config.MaxBytes > least {
		config.MaxBytes = max(config.MaxBytes/2, least)
		stream, err = l.js.CreateStream(ctx, config)
	}
	if err != nil || config.MaxBytes == wanted {
		return stream, err
	}
	// The stream has taken most of what the servers had left, so shrink it to its share of that.
	config.MaxBytes, _ = l.shareOf(config.Name, config.MaxBytes)
	return l.js.UpdateStream(ctx, config)
}

func cannotReserve(err error) bool {
	return errorCode(err) == codeCannotReserve || errorCode(err) == codeNoPeers && strings.Contains(err.Error(), "insufficient storage")
}

// CheckAccount returns advice about the account limit that prevents adding one more agent. It is empty if no limit
// does.
func (l *Link) CheckAccount(ctx context.Context, storage Storage) (obstacle string, err error) {
	tier, err := l.tier(ctx, max(1, storage.Replicas))
	switch limits := tier.Limits; {
	case limits.MaxStreams > 0 && tier.Streams >= limits.MaxStreams:
		return advice[codeMaxStreams], nil
	case limits.MaxBytesRequired && unreserved(tier, storage) < leastReserved:
		return advice[codeCannotReserve], nil
	}
	return "", err
}
