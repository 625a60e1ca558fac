package jetstream

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// FormatVersion is the version of what the journal and the registry store.
const FormatVersion = 1

// ErrIncompatible marks an error about a stored format, layout or server that retrying cannot fix.
var ErrIncompatible = errors.New("incompatible")

type layout struct {
	Version int `json:"version"`
	Shards  int `json:"shards"`
}

type storedDeclaration struct {
	Version int `json:"version"`
	protocol.Declaration
}

// EnsureLayout makes the namespace's registry, and returns its number of shards. Passing zero shards means the
// stored number, or one in a new namespace.
func (l *Link) EnsureLayout(ctx context.Context, shards int, storage Storage) (int, error) {
	if err := l.checkServer(); err != nil {
		return 0, err
	}
	if err := l.checkOnlyJetStream(ctx); err != nil {
		return 0, explain(err)
	}
	stream, err := l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.namespace.RegistryStream(), Subjects: []string{l.namespace.RegistrySubjects()},
		Description: "Syncpoint: the layout and the agents' declarations", MaxMsgsPerSubject: 1,
	}, storage)
	if err != nil {
		return 0, err
	}
	stored, err := l.readLayout(ctx, stream)
	if errors.Is(err, natsjs.ErrMsgNotFound) {
		data, _ := json.Marshal(layout{Version: FormatVersion, Shards: max(1, shards)}) //nolint:errchkjson // Two integers.
		header := nats.Header{natsjs.ExpectedLastSubjSeqHeader: {"0"}}
		if _, err := l.publish(ctx, &nats.Msg{Subject: l.namespace.Layout(), Header: header, Data: data}); err != nil && !isConflict(err) {
			return 0, fmt.Errorf("store the layout: %w", err)
		}
		stored, err = l.readLayout(ctx, stream)
	}
	if err != nil {
		return 0, err
	}
	if shards != 0 && shards != stored.Shards {
		return 0, fmt.Errorf("%w: namespace %q has %d shards, not %d, and ids would hash to other journals: "+
			"leave the number out, or use a new namespace",
			ErrIncompatible, l.namespace, stored.Shards, shards)
	}
	l.shards.Store(int64(stored.Shards))
	const keptRecords = 1000
	_, err = l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.namespace.UnreadableStream(), Subjects: []string{l.namespace.Unreadable("*")},
		Description: "Syncpoint: records that could not be parsed", MaxMsgs: keptRecords,
	}, storage)
	return stored.Shards, err
}

func (l *Link) checkServer() error {
	if !l.conn.IsConnected() {
		return nats.ErrDisconnected
	}
	if err := cmp.Or(CheckVersion(l.conn.ConnectedServerVersion()), CheckMaxPayload(l.conn.MaxPayload())); err != nil {
		return fmt.Errorf("%w: %w", ErrIncompatible, err)
	}
	return nil
}

// CheckVersion refuses the version of a NATS server that is too old.
func CheckVersion(version string) error {
	const oldestMajor, oldestMinor = 2, 11
	if isOlder(version, oldestMajor, oldestMinor) {
		return fmt.Errorf("the NATS server is version %s, and Syncpoint needs %d.%d or later", version, oldestMajor, oldestMinor)
	}
	return nil
}

// isOlder reports whether version is older than thanMajor.thanMinor. It returns false for a version that cannot be
// parsed.
func isOlder(version string, thanMajor, thanMinor int) bool {
	var major, minor int
	_, err := fmt.Sscanf(version, "%d.%d", &major, &minor)
	return err == nil && (major < thanMajor || (major == thanMajor && minor < thanMinor))
}

// CheckMaxPayload refuses a server's max_payload if a frame can exceed it.
func CheckMaxPayload(limit int64) error {
	if limit > 0 && limit < 1<<20 {
		return fmt.Errorf("the NATS server's max_payload is %d bytes, and Syncpoint needs the default of 1 MiB or more", limit)
	}
	return nil
}

func (l *Link) readLayout(ctx context.Context, stream natsjs.Stream) (layout, error) {
	var stored layout
	msg, err := stream.GetLastMsgForSubject(ctx, l.namespace.Layout())
	if err != nil {
		return stored, err
	}
	if err := json.Unmarshal(msg.Data, &stored); err != nil || stored.Version != FormatVersion || stored.Shards < 1 {
		return stored, formatError("the layout of namespace "+string(l.namespace), stored.Version)
	}
	return stored, nil
}

func formatError[V int | string](what string, version V) error {
	return fmt.Errorf("%w: %s has format version %v, and this release reads version %d: run the release that wrote it, or a later one",
		ErrIncompatible, what, version, FormatVersion)
}

// SaveDeclaration stores an agent's declaration durably.
func (l *Link) SaveDeclaration(ctx context.Context, declaration protocol.Declaration) error {
	data, err := json.Marshal(storedDeclaration{Version: FormatVersion, Declaration: declaration})
	// A try that timed out may have stored the declaration, so check first. On a slow disk, every repeat would
	// time out too.
	if subject := l.namespace.Declaration(declaration.Name); err == nil && !l.registryHas(ctx, subject, data) {
		_, err = l.publish(ctx, &nats.Msg{Subject: subject, Data: data})
	}
	if err != nil {
		return fmt.Errorf("store the declaration of agent %s: %w", declaration.Name, err)
	}
	return nil
}

func (l *Link) registryHas(ctx context.Context, subject string, data []byte) bool {
	stream, err := l.js.Stream(ctx, l.namespace.RegistryStream())
	if err != nil {
		return false
	}
	stored, err := stream.GetLastMsgForSubject(ctx, subject)
	return err == nil && bytes.Equal(stored.Data, data)
}

// Declarations reads all registered agents.
func (l *Link) Declarations(ctx context.Context) ([]protocol.Declaration, error) {
	stream, err := l.js.Stream(ctx, l.namespace.RegistryStream())
	if err != nil {
		return nil, err
	}
	var declarations []protocol.Declaration
	for next := uint64(1); ; {
		msg, err := stream.GetMsg(ctx, next, natsjs.WithGetMsgSubject(l.namespace.Declaration("*")))
		if errors.Is(err, natsjs.ErrMsgNotFound) {
			return declarations, nil
		}
		if err != nil {
			return nil, err
		}
		var stored storedDeclaration
		if err := json.Unmarshal(msg.Data, &stored); err != nil || stored.Version != FormatVersion {
			return nil, formatError(msg.Subject, stored.Version)
		}
		declarations = append(declarations, stored.Declaration)
		next = msg.Sequence + 1
	}
}
