package jetstream

import (
	"context"
	"errors"
	"fmt"
	"sort"
	"strconv"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/fence"
)

// Journal is one shard's stream of frames. Each append names the sequence that it
// expects, so a shard has one writer, whatever any clock or lease says.
type Journal struct {
	link    *Link
	stream  natsjs.Stream
	subject string
	// packed is the buffer into which Append compresses.
	packed []byte
}

// JournalFrame is one append.
type JournalFrame struct {
	Sequence uint64
	// Time is set on frames that were read.
	Time time.Time
	// Identity and Epoch name the journal and the writer's claim.
	Identity, Epoch string
	// Checkpoint is the sequence from which a replay rebuilds the whole state.
	Checkpoint uint64
	// Entries is JSON Lines.
	Entries []byte
}

// MaxJournalFrameBytes bounds JournalFrame.Entries.
const MaxJournalFrameBytes = maxFrameBytes

const (
	identityHeader   = "Syncpoint-Journal"
	epochHeader      = "Syncpoint-Epoch"
	checkpointHeader = "Syncpoint-Checkpoint"
)

var (
	// ErrFenced says that another writer has appended, or that the stream is no longer
	// the one that was read.
	ErrFenced = fence.ErrFenced
	// ErrNoFrame means that a sequence is not in the journal.
	ErrNoFrame = errors.New("the journal has no such frame")
)

// OpenJournal makes the shard's stream if it is missing.
func (l *Link) OpenJournal(ctx context.Context, shard int, storage Storage) (*Journal, error) {
	subject := l.namespace.Journal(shard)
	// Direct gets stay off, so that every read is answered by the stream's leader.
	stream, err := l.ensureStream(ctx, natsjs.StreamConfig{
		Name: l.namespace.JournalStream(shard), Subjects: []string{subject},
		Description: "Syncpoint: the decisions of one shard", Discard: natsjs.DiscardNew, DenyDelete: true,
	}, storage)
	if err != nil {
		return nil, err
	}
	return &Journal{link: l, stream: stream, subject: subject}, nil
}

// Append stores the frame at frame.Sequence, and retries until it knows whether the frame is stored. After any
// error but ErrFenced, the frame may or may not be stored. Calls must not overlap.
func (j *Journal) Append(ctx context.Context, frame JournalFrame) error {
	a := &appending{Journal: j, ctx: ctx, frame: frame}
	if a.frame.Entries, a.encoding = pack(frame.Entries, j.packed); a.encoding != "" {
		j.packed = a.frame.Entries
	}
	return fence.Append(a, frame.Sequence)
}

// appending is one append, as a fence.Log.
type appending struct {
	*Journal
	ctx      context.Context //nolint:containedctx // It lives for one call.
	frame    JournalFrame
	encoding string
	failures int
}

func (a *appending) Publish(after uint64) error {
	header := nats.Header{
		versionHeader:                {strconv.Itoa(FormatVersion)},
		identityHeader:               {a.frame.Identity},
		epochHeader:                  {a.frame.Epoch},
		checkpointHeader:             {strconv.FormatUint(a.frame.Checkpoint, 10)},
		natsjs.ExpectedLastSeqHeader: {strconv.FormatUint(after, 10)},
	}
	if a.encoding != "" {
		header.Set(encodingHeader, a.encoding)
	}
	_, err := a.link.publish(a.ctx, &nats.Msg{Subject: a.subject, Data: a.frame.Entries, Header: header})
	return err
}

func (a *appending) Holder(sequence uint64) fence.Holder {
	if !a.link.conn.IsConnected() {
		return fence.Undecided
	}
	ctx, cancel := context.WithTimeout(a.ctx, requestTimeout/2)
	defer cancel()
	stored, err := a.Get(ctx, sequence)
	switch {
	case err == nil && stored.Epoch == a.frame.Epoch:
		return fence.Self
	case err == nil, IsGone(err), errors.Is(err, ErrIncompatible):
		return fence.Other
	case errors.Is(err, ErrNoFrame):
		if first, last, err := a.Bounds(ctx); err == nil && (last+1 < sequence || first > sequence) {
			return fence.Other
		}
	}
	return fence.Undecided
}

func (a *appending) Pause(cause error) error {
	if a.failures++; a.failures%100 == 10 {
		a.link.logger.Warn("the journal takes no appends, so nothing is decided until it does", "subject", a.subject, "error", cause)
	}
	backoff.Wait(a.ctx, retryPause/2)
	return context.Cause(a.ctx)
}

// Get reads one frame from the stream's leader.
func (j *Journal) Get(ctx context.Context, sequence uint64) (JournalFrame, error) {
	msg, err := j.stream.GetMsg(ctx, sequence)
	if errors.Is(err, natsjs.ErrMsgNotFound) {
		return JournalFrame{}, ErrNoFrame
	}
	if err != nil {
		return JournalFrame{}, err
	}
	return j.frame(msg.Sequence, msg.Time, msg.Header, msg.Data)
}

func (j *Journal) frame(sequence uint64, at time.Time, header nats.Header, data []byte) (JournalFrame, error) {
	checkpoint, err := strconv.ParseUint(header.Get(checkpointHeader), 10, 64)
	if version := header.Get(versionHeader); version != strconv.Itoa(FormatVersion) || err != nil {
		return JournalFrame{}, formatError(fmt.Sprintf("sequence %d of %s", sequence, j.subject), strconv.Quote(version))
	}
	if data, err = unpack(data, header.Get(encodingHeader)); err != nil {
		return JournalFrame{}, fmt.Errorf("%w: sequence %d of %s cannot be read: %w", ErrIncompatible, sequence, j.subject, err)
	}
	return JournalFrame{
		Sequence: sequence, Time: at, Identity: header.Get(identityHeader), Epoch: header.Get(epochHeader),
		Checkpoint: checkpoint, Entries: data,
	}, nil
}

// Bounds returns the first and last sequences. First is above last in an empty journal.
func (j *Journal) Bounds(ctx context.Context) (first, last uint64, err error) {
	state, err := j.state(ctx)
	return max(1, state.FirstSeq), state.LastSeq, err
}

// Bytes returns the size of the journal.
func (j *Journal) Bytes(ctx context.Context) (uint64, error) {
	state, err := j.state(ctx)
	return state.Bytes, err
}

func (j *Journal) state(ctx context.Context) (natsjs.StreamState, error) {
	info, err := j.info(ctx)
	return info.State, err
}

func (j *Journal) info(ctx context.Context) (natsjs.StreamInfo, error) {
	stream, err := j.link.js.Stream(ctx, j.stream.CachedInfo().Config.Name)
	if err != nil {
		return natsjs.StreamInfo{}, err
	}
	info := stream.CachedInfo()
	if info.Cluster != nil && info.Config.Replicas > 1 && info.Cluster.Leader == "" {
		// A replica answers for a stream without a leader, and may be behind.
		return natsjs.StreamInfo{}, fmt.Errorf("stream %s has no leader", info.Config.Name)
	}
	return *info, nil
}

// IsGone reports whether the error says that the journal's stream no longer exists.
func IsGone(err error) bool { return errors.Is(err, natsjs.ErrStreamNotFound) }

// Trim removes the frames that are both below the checkpoint and older than the cutoff.
func (j *Journal) Trim(ctx context.Context, checkpoint uint64, cutoff time.Time) error {
	young, err := j.FirstSince(ctx, cutoff)
	if err != nil {
		return err
	}
	return j.Purge(ctx, min(checkpoint, young))
}

// FirstSince returns the sequence of the first frame that is not older than the cutoff. If all frames are older,
// it returns the sequence that the next frame will get.
func (j *Journal) FirstSince(ctx context.Context, cutoff time.Time) (uint64, error) {
	state, err := j.state(ctx)
	first := state.FirstSeq
	if err != nil || state.Msgs == 0 || !state.FirstTime.Before(cutoff) {
		return first, err
	}
	old := sort.Search(int(state.LastSeq+1-first), func(i int) bool { //nolint:gosec // A journal has far fewer than 2^63 frames.
		frame, getErr := j.Get(ctx, first+uint64(i)) //nolint:gosec // i is not negative.
		err = errors.Join(err, getErr)
		return getErr != nil || !frame.Time.Before(cutoff)
	})
	return first + uint64(old), err //nolint:gosec // old is not negative.
}

// Purge removes the frames below the sequence, unless a backup holds the journal.
func (j *Journal) Purge(ctx context.Context, below uint64) error {
	info, err := j.info(ctx)
	heldUntil, _ := time.Parse(time.RFC3339, info.Config.Metadata[holdKey])
	if err != nil || below <= max(1, info.State.FirstSeq) || time.Now().Before(heldUntil) {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	return j.stream.Purge(ctx, natsjs.WithPurgeSequence(below))
}

const checkpointKey = "syncpoint.checkpoint"

// NoteCheckpoint stores a checkpoint in the stream's metadata. It is for advancing the checkpoint past that of the
// last frame when the store has no room for another frame.
func (j *Journal) NoteCheckpoint(ctx context.Context, identity string, checkpoint uint64) error {
	return j.link.annotate(ctx, j.stream.CachedInfo().Config.Name, checkpointKey, fmt.Sprint(identity, " ", checkpoint))
}

// NotedCheckpoint returns what NoteCheckpoint had stored when the journal was opened, or zero.
func (j *Journal) NotedCheckpoint(identity string) uint64 {
	checkpoint, _ := strconv.ParseUint(strings.TrimPrefix(j.stream.CachedInfo().Config.Metadata[checkpointKey], identity+" "), 10, 64)
	return checkpoint
}
