package jetstream

import (
	"context"
	"errors"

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
		return nil
	}
	return err
}

// PutKey sets a key of a KV bucket.
func (l *Link) PutKey(ctx context.Context, bucket, key string, value []byte) error {
	store, err := l.js.KeyValue(ctx, bucket)
	if err == nil {
		_, err = store.Put(ctx, key, value)
	}
	return err
}

// PublishNotice publishes durably if a stream takes the subject, and over core NATS if none does.
func (l *Link) PublishNotice(ctx context.Context, subject, id string, data []byte) error {
	msg := &nats.Msg{Subject: subject, Header: nats.Header{natsjs.MsgIDHeader: {id}}, Data: data}
	_, err := l.js.StreamNameBySubject(ctx, subject)
	switch {
	case errors.Is(err, natsjs.ErrStreamNotFound):
		if err := l.conn.PublishMsg(msg); err != nil {
			return err
		}
		return l.conn.FlushTimeout(patience)
	case err == nil:
		_, err = l.publish(ctx, msg)
	}
	return err
}
