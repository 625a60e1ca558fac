package jetstream

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"
)

// Snapshot describes JetStream's own copy of a stream, with the configuration and state exactly as the server
// reported them.
type Snapshot struct {
	Config json.RawMessage `json:"config"`
	State  json.RawMessage `json:"state"`
}

// ErrTrimmedMeanwhile means that frames which the copy needs were trimmed from a journal while it was being
// copied.
var ErrTrimmedMeanwhile = errors.New("the journal was trimmed while it was copied")

const (
	chunkBytes = 128 << 10
	// chunkTimeout bounds the wait for one chunk, and restoreTimeout bounds the wait for a stream to be rebuilt.
	chunkTimeout   = time.Minute
	restoreTimeout = time.Hour
	restoredKey    = "syncpoint.restored"
)

// LastingStreams returns the streams that a backup needs, in the order in which to copy them. The queue comes
// before the journals, so that a transaction that moves from the queue to a journal is in at least one copy.
// Agents' streams are left out, because their frames are all sent again.
func (l *Link) LastingStreams(ctx context.Context) ([]string, error) {
	registry, err := l.js.Stream(ctx, l.namespace.RegistryStream())
	if err != nil {
		return nil, fmt.Errorf("namespace %q: %w", l.namespace, explain(err))
	}
	stored, err := l.readLayout(ctx, registry)
	var names []string
	if _, err := l.js.Stream(ctx, l.namespace.QueueStream()); !IsGone(err) {
		names = append(names, l.namespace.QueueStream())
	}
	for shard := range stored.Shards {
		names = append(names, l.namespace.JournalStream(shard))
	}
	return append(names, l.namespace.EventStream(), l.namespace.RegistryStream()), err
}

// askAPI sends a request to JetStream, and decodes the answer.
func askAPI[Answer any](ctx context.Context, l *Link, subject string, body []byte, wait time.Duration) (answer Answer, err error) {
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	msg, err := l.conn.RequestWithContext(ctx, subject, body)
	if err != nil || len(msg.Data) == 0 {
		return answer, err
	}
	var refusal struct {
		Error *natsjs.APIError `json:"error"`
	}
	err = errors.Join(json.Unmarshal(msg.Data, &refusal), json.Unmarshal(msg.Data, &answer))
	if refusal.Error != nil {
		err = refusal.Error
	}
	return answer, err
}

// TakeSnapshot copies a stream while it is in use. Only the event stream's copy includes its consumers, which
// record how far each subscriber has read.
func (l *Link) TakeSnapshot(ctx context.Context, name string, to io.Writer) (Snapshot, error) {
	chunks, err := l.conn.SubscribeSync(l.conn.NewInbox())
	if err != nil {
		return Snapshot{}, err
	}
	defer func() { _ = chunks.Unsubscribe() }()
	request := fmt.Appendf(nil, `{"deliver_subject": %q, "chunk_size": %d, "no_consumers": %t}`,
		chunks.Subject, chunkBytes, l.roleOf(name) != roleEvents)
	snapshot, err := askAPI[Snapshot](ctx, l, l.apiPrefix()+"STREAM.SNAPSHOT."+name, request, chunkTimeout)
	if err != nil {
		return snapshot, explain(err)
	}
	reconnects := l.conn.Stats().Reconnects
	if err := receiveChunks(ctx, chunks, to); err != nil {
		return snapshot, err
	}
	if l.conn.Stats().Reconnects != reconnects {
		return snapshot, errors.New("the connection was lost meanwhile, so chunks may be missing")
	}
	if l.roleOf(name) == roleJournal {
		err = l.checkCopied(ctx, name, snapshot)
	}
	return snapshot, err
}

func receiveChunks(ctx context.Context, chunks *nats.Subscription, to io.Writer) error {
	for {
		waiting, cancel := context.WithTimeout(ctx, chunkTimeout)
		chunk, err := chunks.NextMsgWithContext(waiting)
		cancel()
		if err != nil {
			return err
		}
		if status := chunk.Header.Get("Status"); len(chunk.Data) == 0 && status != "" && status != "204" {
			return fmt.Errorf("the server gave up: %s %s", status, chunk.Header.Get("Description"))
		} else if len(chunk.Data) == 0 {
			return nil
		}
		if _, err := to.Write(chunk.Data); err != nil {
			return err
		}
		// The last chunk has no reply subject.
		_ = chunk.Respond(nil)
	}
}

// checkCopied checks that the journal still has every frame that a replay of the copy starts with. The server
// skips frames that are removed before it has copied them.
func (l *Link) checkCopied(ctx context.Context, name string, snapshot Snapshot) error {
	var copied natsjs.StreamState
	stream, err := l.js.Stream(ctx, name)
	if err = errors.Join(err, json.Unmarshal(snapshot.State, &copied)); err != nil || copied.LastSeq == 0 {
		return err
	}
	last, err := (&Journal{link: l, stream: stream, subject: name}).Get(ctx, copied.LastSeq)
	first := stream.CachedInfo().State.FirstSeq
	if errors.Is(err, ErrNoFrame) || (err == nil && first > max(last.Checkpoint, copied.FirstSeq)) {
		return ErrTrimmedMeanwhile
	}
	return err
}

const holdKey = "syncpoint.held"

// HoldJournal asks the owner of a journal to trim nothing until that time. It does nothing for another stream.
func (l *Link) HoldJournal(ctx context.Context, name string, until time.Time) error {
	if l.roleOf(name) != roleJournal {
		return nil
	}
	return l.annotate(ctx, name, holdKey, until.UTC().Format(time.RFC3339))
}

// annotate sets a key in a stream's metadata.
func (l *Link) annotate(ctx context.Context, name, key, value string) error {
	stream, err := l.js.Stream(ctx, name)
	if err != nil {
		return err
	}
	config := stream.CachedInfo().Config
	metadata := map[string]string{}
	maps.Copy(metadata, config.Metadata)
	metadata[key] = value
	config.Metadata = metadata
	_, err = l.js.UpdateStream(ctx, config)
	return err
}

// HasStream reports whether the stream exists.
func (l *Link) HasStream(ctx context.Context, name string) (bool, error) {
	_, err := l.js.Stream(ctx, name)
	if IsGone(err) {
		return false, nil
	}
	return err == nil, explain(err)
}

// Restore makes a stream from a snapshot. It uses the given number of replicas, or the snapshot's if that is zero.
// If stale is set, a journal is marked as an older copy, which lacks entries that were written after the snapshot.
func (l *Link) Restore(ctx context.Context, snapshot Snapshot, from io.Reader, replicas int, stale bool) error {
	var config natsjs.StreamConfig
	if err := json.Unmarshal(snapshot.Config, &config); err != nil {
		return err
	}
	if config.Metadata == nil {
		config.Metadata = map[string]string{}
	}
	delete(config.Metadata, holdKey)
	if stale && l.roleOf(config.Name) == roleJournal {
		config.Metadata[restoredKey] = rand.Text()
	}
	config.Replicas = max(1, cmp.Or(replicas, config.Replicas))
	request, err := json.Marshal(struct {
		Config natsjs.StreamConfig `json:"config"`
		State  json.RawMessage     `json:"state"`
	}{config, snapshot.State})
	if err != nil {
		return err
	}
	begun, err := askAPI[struct {
		Subject string `json:"deliver_subject"`
	}](ctx, l, l.apiPrefix()+"STREAM.RESTORE."+config.Name, request, chunkTimeout)
	for chunk, size := make([]byte, chunkBytes), 1; err == nil && size > 0; {
		wait := chunkTimeout
		if size, err = io.ReadFull(from, chunk); size == 0 {
			// An empty chunk ends the transfer.
			wait = restoreTimeout
		}
		if err == nil || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			_, err = askAPI[json.RawMessage](ctx, l, begun.Subject, chunk[:size], wait)
		}
	}
	if mark := config.Metadata[restoredKey]; err == nil && mark != "" {
		// Some servers take the settings from the snapshot.
		err = l.annotate(ctx, config.Name, restoredKey, mark)
	}
	return explain(err)
}

// Restored returns the random name of the restore that put back an older copy of the journal. It is empty if there
// was no such restore.
func (j *Journal) Restored() string { return j.stream.CachedInfo().Config.Metadata[restoredKey] }
