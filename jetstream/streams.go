package jetstream

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/subjects"
)

// ensureStream makes the stream if it is missing. An existing stream keeps its settings, except that it may gain
// replicas. It is refused if its settings are unsafe.
func (l *Link) ensureStream(ctx context.Context, config natsjs.StreamConfig, storage Storage) (natsjs.Stream, error) {
	config.Storage, config.Replicas = natsjs.FileStorage, max(1, storage.Replicas)
	stream, err := l.js.Stream(ctx, config.Name)
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	switch {
	case errors.Is(err, natsjs.ErrStreamNotFound):
		// A queue without a limit could take the room that is needed to empty it.
		isQueue := l.roleOf(config.Name) == roleQueue
		if !isQueue {
			stream, err = l.js.CreateStream(ctx, config)
		}
		if isQueue || errorCode(err) == codeMaxBytesRequired {
			stream, err = l.createWithLimit(ctx, config, storage)
		}
	case err == nil:
		stored := stream.CachedInfo().Config
		unfit := l.unfit(stored)
		if !slices.ContainsFunc(stored.Subjects, func(pattern string) bool { return subjects.Matches(pattern, config.Subjects[0]) }) {
			unfit = append(unfit, "the subject "+config.Subjects[0])
		}
		if len(unfit) > 0 {
			return nil, fmt.Errorf("%w: stream %s could lose work, or never finish it: it needs %s",
				ErrIncompatible, config.Name, strings.Join(unfit, ", "))
		}
		if stored.Replicas < config.Replicas {
			stored.Replicas = config.Replicas
			stream, err = l.js.UpdateStream(ctx, stored)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("stream %s: %w", config.Name, explain(err))
	}
	l.noteLimit(stream.CachedInfo().Config)
	return stream, nil
}

// role is what one of the namespace's streams is for: the word after the namespace in its name.
type role string

const (
	roleJournal  role = "journal"
	roleRegistry role = "registry"
	roleEvents   role = "events"
	roleAgent    role = "agent"
	roleQueue    role = "queue"
)

func (l *Link) roleOf(stream string) role {
	word, _, _ := strings.Cut(strings.TrimPrefix(stream, l.streamPrefix()), "~")
	return role(word)
}

func hasSizeLimit(c natsjs.StreamConfig) bool { return c.MaxBytes > 0 || c.MaxMsgs > 0 }

// unfit lists the settings that one of the namespace's streams needs, and lacks.
func (l *Link) unfit(c natsjs.StreamConfig) (needs []string) {
	is := func(roles ...role) bool { return slices.Contains(roles, l.roleOf(c.Name)) }
	// An agent's frames are sent until they are answered, so its stream may lose them.
	keeps := is(roleJournal, roleRegistry, roleEvents, roleQueue)
	if !keeps && !is(roleAgent) {
		return nil
	}
	for _, rule := range []struct {
		broken bool
		need   string
	}{
		{c.NoAck, "no_ack off"},
		{c.Sealed, "not to be sealed"},
		{c.Mirror != nil || len(c.Sources) > 0, "no mirror or sources"},
		{c.SubjectTransform != nil, "no subject_transform"},
		{c.AllowMsgCounter, "allow_msg_counter off"},
		{c.MaxMsgSize > 0 && c.MaxMsgSize < 1<<20, "a max_msg_size of 1 MiB or more"},
		{keeps && c.Storage != natsjs.FileStorage, "file storage"},
		{keeps && c.PersistMode != natsjs.DefaultPersistMode, "the default persist_mode"},
		{keeps && !is(roleQueue) && c.Retention != natsjs.LimitsPolicy, "the retention policy limits"},
		{is(roleQueue) && c.Retention != natsjs.WorkQueuePolicy, "the retention policy workqueue"},
		{is(roleJournal, roleRegistry, roleQueue) && c.MaxAge > 0, "no max_age"},
		{(is(roleJournal, roleQueue) || is(roleRegistry) && hasSizeLimit(c)) && c.Discard != natsjs.DiscardNew, "discard new"},
		{is(roleJournal, roleEvents, roleQueue) && c.MaxMsgsPerSubject > 0, "no max_msgs_per_subject"},
		{c.DiscardNewPerSubject, "discard_new_per_subject off"},
		// Every read must be answered by the stream's leader.
		{is(roleJournal) && c.AllowDirect, "allow_direct off"},
		{is(roleJournal) && c.FirstSeq > 1, "no first_seq"},
		{is(roleJournal, roleAgent) && c.DenyPurge, "deny_purge off"},
	} {
		if rule.broken {
			needs = append(needs, rule.need)
		}
	}
	return needs
}
