package jetstream

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// CheckKey checks that a KV bucket exists, and that the key is a valid one. If not, the
// error matches [protocol.ErrInvalid].
func (l *Link) CheckKey(ctx context.Context, bucket, key string) error {
	store, err := l.js.KeyValue(ctx, bucket)
	if err == nil {
		_, err = store.Get(ctx, key)
	}
	switch {
	case errors.Is(err, natsjs.ErrBucketNotFound), errors.Is(err, natsjs.ErrInvalidBucketName), errors.Is(err, natsjs.ErrInvalidKey):
		return protocol.Errorf(protocol.CodeInvalid, "", "key %.80q in bucket %.80q: %s", key, bucket, err)
	case errors.Is(err, natsjs.ErrKeyNotFound):
	case err != nil:
		return err
	}
	stream, err := l.js.Stream(ctx, "KV_"+bucket)
	if err != nil {
		return err
	}
	return checkWritable(stream.CachedInfo().Config, fmt.Sprintf("the bucket %q", bucket))
}

// PutKey sets a key of a KV bucket.
func (l *Link) PutKey(ctx context.Context, bucket, key string, value []byte) error {
	store, err := l.js.KeyValue(ctx, bucket)
	if err != nil {
		return err
	}
	// A put that timed out may have been stored, so check before repeating it. On a slow disk, every repeat would
	// time out too.
	var revision uint64
	place := [2]string{bucket, key}
	switch entry, err := store.Get(ctx, key); {
	case err == nil:
		revision = entry.Revision()
		if before, unsure := l.unsurePuts.LoadAndDelete(place); unsure && before != revision && bytes.Equal(entry.Value(), value) {
			return nil
		}
	case !errors.Is(err, natsjs.ErrKeyNotFound):
		return err
	}
	if _, err = store.Put(ctx, key, value); err != nil {
		l.unsurePuts.Store(place, revision)
	}
	return err
}

// PublishNotice publishes durably if a stream captures the subject and acknowledges messages, and otherwise over
// core NATS.
func (l *Link) PublishNotice(ctx context.Context, subject, id string, data []byte) error {
	msg := &nats.Msg{Subject: subject, Header: nats.Header{natsjs.MsgIDHeader: {id}}, Data: data}
	info, err := l.streamOf(ctx, subject)
	switch {
	case errors.Is(err, natsjs.ErrStreamNotFound), err == nil && info.Config.NoAck:
		if err := l.conn.PublishMsg(msg); err != nil {
			return err
		}
		return l.conn.FlushTimeout(requestTimeout)
	case err == nil:
		_, err = l.publish(ctx, msg)
	}
	return err
}
