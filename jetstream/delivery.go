package jetstream

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	natsjs "github.com/nats-io/nats.go/jetstream"
)

// A stream that is recreated restarts its sequences, so a message's name includes the stream's creation time. Some
// servers before 2.15 change that time when they restart after an update of the stream. On all servers before
// 2.15, the name includes the time at which the message was stored instead.

// Delivery holds what is needed to find the other names that a message may have had.
type Delivery struct {
	// OtherName is the name that the message would have on the other kind of server: before 2.15, or from 2.15 on.
	OtherName string
	// Stored is when the message was stored. StreamCreated is the creation time that the server now reports, and
	// StreamBegan is the earliest time at which the stream is known to have existed.
	Stored, StreamCreated, StreamBegan time.Time

	stream, consumer string
	sequence         uint64
}

// NameAt returns the name that the message has in a stream with the given creation time, in Unix microseconds.
func (d Delivery) NameAt(created int64) string { return d.name(strconv.FormatInt(created, 36)) }

// CreatedIn returns the creation time that NameAt put into a name. It reports false unless the name belongs to a
// message of the same stream and consumer.
func (d Delivery) CreatedIn(name string) (created int64, ok bool) {
	parts := strings.Split(name, "/")
	if len(parts) != 4 || parts[0] != d.stream || parts[2] != d.consumer {
		return 0, false
	}
	created, err := strconv.ParseInt(parts[1], 36, 64)
	return created, err == nil
}

func (d Delivery) name(mark string) string {
	return d.stream + "/" + mark + "/" + d.consumer + "/" + strconv.FormatUint(d.sequence, 10)
}

// naming names the messages that one consumer delivers from now on.
type naming struct {
	Delivery
	// steady says that the stream's server keeps its creation time.
	steady bool
	// since is the server's time when reading began.
	since time.Time
}

func newNaming(stream *natsjs.StreamInfo, consumer *natsjs.ConsumerInfo) naming {
	const longestName, serverVersionKey = 100, "_nats.ver"
	n := naming{
		Delivery: Delivery{
			StreamCreated: stream.Created, StreamBegan: stream.Created,
			stream: fmt.Sprintf("%.*s", longestName, stream.Config.Name), consumer: consumer.Name,
		},
		steady: !isOlder(stream.Config.Metadata[serverVersionKey], 2, 15), since: stream.TimeStamp,
	}
	if consumer.Created.Before(n.StreamBegan) {
		n.StreamBegan = consumer.Created
	}
	// A mirror's messages keep the times that they had in its origin.
	if stream.State.Msgs > 0 && stream.Config.Mirror == nil && stream.State.FirstTime.Before(n.StreamBegan) {
		n.StreamBegan = stream.State.FirstTime
	}
	return n
}

// of returns a message's name. It also returns the message's Delivery if the message may have been handled under
// another name.
func (n naming) of(meta *natsjs.MsgMetadata) (name string, doubtful *Delivery) {
	d := n.Delivery
	d.Stored, d.sequence = meta.Timestamp, meta.Sequence.Stream
	name = d.NameAt(d.StreamCreated.UnixMicro())
	d.OtherName = d.name("@" + strconv.FormatInt(d.Stored.UnixNano(), 36))
	if !n.steady {
		name, d.OtherName = d.OtherName, name
	}
	// A consumer that is made anew, or a server that was killed, delivers an old message as if for the first time.
	mayHaveChanged := !n.steady || d.StreamBegan.Before(d.StreamCreated)
	if meta.NumDelivered > 1 || mayHaveChanged && d.Stored.Before(n.since) {
		return name, &d
	}
	return name, nil
}
