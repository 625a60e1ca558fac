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

// advice is for the refusals of a stream or consumer that last until someone changes a setting.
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

// explain adds what to change to an error of JetStream, and ErrIncompatible if waiting cannot mend it.
func explain(err error) error {
	if what, lasts := advice[errorCode(err)]; lasts {
		return fmt.Errorf("%w: %s: %w", ErrIncompatible, what, err)
	}
	if IsAbsent(err) {
		return fmt.Errorf("JetStream does not answer (%w): enable it on the server and for this account; %s", err, DomainAdvice())
	}
	return err
}

// tier gives the account's use and limits for streams with so many replicas. Its MaxStore counts
// every copy, as its Store does. The server gives a tier's for one copy, and an account's for all.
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
	// leastReserved holds the largest frame.
	leastReserved = 1 << 20
	// assumedRoom is shared out where neither the account nor the servers tell a limit.
	assumedRoom = 8 << 30
)

// unreserved gives the bytes that one more stream could reserve, or assumedRoom.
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

// shareOf gives a stream its part of the room that is left, so that some remains for the agents
// that come later. It also gives the least that the stream can do with.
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

// createWithLimit makes a stream that reserves its size, as some accounts want each to.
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
	// What is reserved on the servers cannot be read, so it is found by trying.
	config.MaxBytes = wanted
	stream, err := l.js.CreateStream(ctx, config)
	for cannotReserve(err) && config.MaxBytes > least {
		config.MaxBytes = max(config.MaxBytes/2, least)
		stream, err = l.js.CreateStream(ctx, config)
	}
	if err != nil || config.MaxBytes == wanted {
		return stream, err
	}
	// It has taken most of what the servers had left.
	config.MaxBytes, _ = l.shareOf(config.Name, config.MaxBytes)
	return l.js.UpdateStream(ctx, config)
}

func cannotReserve(err error) bool {
	return errorCode(err) == codeCannotReserve || errorCode(err) == codeNoPeers && strings.Contains(err.Error(), "insufficient storage")
}

// CheckAccount says which of the account's limits keeps one more agent out, if any does.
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
