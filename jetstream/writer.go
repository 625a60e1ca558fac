package jetstream

import (
	"bytes"
	"context"
	"crypto/rand"
	"runtime"
	"strconv"
	"sync"
	"time"

	"github.com/nats-io/nats.go"
	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/internal/support/backoff"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Writer sends records in frames, with group commit: each subject has one publish in
// flight, and what queues meanwhile shares its next frame. There is no linger timer,
// so a lone record waits for nothing.
//
// A record is dropped only if a subject's backlog or stream is full. The protocol asks again
// for whatever it needs.
type Writer struct {
	link   *Link
	ctx    context.Context //nolint:containedctx // It is the life of the senders.
	cancel context.CancelFunc
	active sync.WaitGroup

	mu    sync.Mutex
	lanes map[string]*lane
}

type lane struct {
	backlog []byte
	sending bool
	wake    chan struct{}
	// slow says that the last frame's acknowledgement was late, and warned is when a dropped record was last
	// logged. Only the sender's goroutine uses them.
	slow   bool
	warned time.Time
}

const (
	maxBacklogBytes = 32 << 20
	// laneIdle is how long a subject's sender outlives its last record.
	laneIdle = time.Minute
	// longestSync is how long the answer to one copy of a frame is awaited.
	longestSync = 2 * time.Minute
)

// NewWriter makes a Writer, which must be closed.
func (l *Link) NewWriter() *Writer {
	ctx, cancel := context.WithCancel(context.Background())
	return &Writer{link: l, ctx: ctx, cancel: cancel, lanes: map[string]*lane{}}
}

// Send queues a record. It does not block.
func (w *Writer) Send(subject string, record *protocol.Record) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.ctx.Err() != nil {
		return
	}
	l := w.lanes[subject]
	if l == nil {
		l = &lane{wake: make(chan struct{}, 1)}
		w.lanes[subject] = l
		w.active.Go(func() { w.serve(subject, l) })
	}
	if len(l.backlog) < maxBacklogBytes {
		grown, err := codec.AppendLine(l.backlog, record)
		if size := len(grown) - len(l.backlog); err != nil || size > maxFrameBytes {
			w.link.logger.Error("a record cannot be sent",
				"subject", subject, "kind", record.Kind, "id", record.ID, "bytes", size, "error", err)
			return
		}
		l.backlog = grown
	}
	if !l.sending {
		l.sending = true
		l.wake <- struct{}{}
	}
}

func (w *Writer) serve(subject string, l *lane) {
	idle := time.NewTicker(laneIdle)
	defer idle.Stop()
	var frame []byte
	for {
		select {
		case <-l.wake:
			for frame = w.nextFrame(l, frame); len(frame) > 0; frame = w.nextFrame(l, frame) {
				if !w.deliver(subject, l, frame) {
					return
				}
			}
		case <-idle.C:
			if w.retire(subject, l) {
				return
			}
		case <-w.ctx.Done():
			return
		}
	}
}

// nextFrame takes whole lines from the backlog, and reuses the buffer of the previous frame.
func (w *Writer) nextFrame(l *lane, spent []byte) []byte {
	// Goroutines that are ready to run may have records for this frame. If there are none, this costs nothing.
	runtime.Gosched()
	w.mu.Lock()
	defer w.mu.Unlock()
	frame := l.backlog
	l.sending = len(frame) > 0
	if len(frame) <= maxFrameBytes {
		l.backlog = spent[:0]
		return frame
	}
	end := bytes.LastIndexByte(frame[:maxFrameBytes], '\n') + 1
	l.backlog = frame[end:]
	return append(spent[:0], frame[:end]...)
}

func (w *Writer) retire(subject string, l *lane) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !l.sending {
		delete(w.lanes, subject)
	}
	return !l.sending
}

// deliver stores a frame, and reports whether the Writer is still open.
func (w *Writer) deliver(subject string, l *lane, frame []byte) bool {
	if !l.slow {
		_, err := w.link.publish(w.ctx, &nats.Msg{Subject: subject, Header: frameHeader(), Data: frame})
		if err == nil {
			return true
		}
	}
	err := w.store(subject, l, frame)
	if err == nil || w.ctx.Err() != nil {
		return err == nil
	}
	// The frame may be larger than all that its stream can hold.
	if end := bytes.IndexByte(frame, '\n') + 1; end < len(frame) {
		end = max(end, bytes.LastIndexByte(frame[:len(frame)/2], '\n')+1)
		return w.deliver(subject, l, frame[:end]) && w.deliver(subject, l, frame[end:])
	}
	if time.Since(l.warned) > laneIdle {
		l.warned = time.Now()
		w.link.logger.Warn("a record does not fit into its stream, and will be sent again: "+
			"raise the stream's max_bytes or max_msgs",
			"subject", subject, "bytes", len(frame), "error", err)
	}
	return true
}

// store sends copies of a frame until one is stored, or the stream repeatedly has no room for it. A copy that is
// not acknowledged in time may be lost, or only slow. So the next copy is sent while that acknowledgement is still
// awaited. It has the same message id, which spares the stream a second sync.
func (w *Writer) store(subject string, l *lane, frame []byte) error {
	const warnAfter, giveUpAfter = 20, 5
	var copies sync.WaitGroup
	defer copies.Wait()
	ctx, cancel := context.WithCancel(w.ctx)
	defer cancel()
	late := time.NewTimer(requestTimeout)
	defer late.Stop()
	answers := make(chan error)
	l.slow = false
	for id, tries, refusals := rand.Text(), 1, 0; ; tries++ {
		msg := &nats.Msg{Subject: subject, Header: frameHeader(), Data: frame}
		msg.Header.Set(natsjs.MsgIDHeader, id)
		copies.Go(func() {
			_, err := w.link.publishWithin(ctx, msg, longestSync)
			select {
			case answers <- err:
			case <-ctx.Done():
			}
		})
		err := context.DeadlineExceeded
		select {
		case err = <-answers:
		case <-late.C:
			l.slow = true
		case <-ctx.Done():
		}
		if code := errorCode(err); code == codeStreamFull || code == codeMessageTooLarge {
			refusals++
		}
		if err == nil || refusals == giveUpAfter {
			return err
		}
		if tries == warnAfter {
			w.link.logger.Warn("frames cannot be stored, and are retried", "subject", subject, "error", err)
		}
		if !backoff.Wait(ctx, retryPause) {
			return ctx.Err()
		}
		late.Reset(requestTimeout)
	}
}

func frameHeader() nats.Header {
	return nats.Header{versionHeader: {strconv.Itoa(protocol.Version)}}
}

// Flush waits until all that was queued is stored, or the context ends.
func (w *Writer) Flush(ctx context.Context) {
	for w.sending() && w.link.conn.IsConnected() {
		if !backoff.Wait(ctx, time.Millisecond) {
			return
		}
	}
}

func (w *Writer) sending() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, l := range w.lanes {
		if l.sending {
			return true
		}
	}
	return false
}

// Close drops what is queued, and waits for the senders to stop.
func (w *Writer) Close() {
	w.mu.Lock()
	w.cancel()
	w.mu.Unlock()
	w.active.Wait()
}
