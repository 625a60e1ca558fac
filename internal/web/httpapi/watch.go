package httpapi

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	// watchEvery is a poll, as most changes of state are published nowhere.
	watchEvery = 250 * time.Millisecond
	// keepAliveEvery keeps proxies from closing a stream in which nothing happens.
	keepAliveEvery = 15 * time.Second
)

// watch sends the result each time that it has changed, until the transaction has finished.
func (s *Server) watch(w http.ResponseWriter, r *http.Request) error {
	id, _, err := idOf(r)
	if err != nil {
		return err
	}
	select {
	case s.watchers <- struct{}{}:
		defer func() { <-s.watchers }()
	default:
		return protocol.Errorf(protocol.CodeBusy, id, "%d watches are open already: try again, or look it up with ?wait=", cap(s.watchers))
	}
	result, err := s.find(r.Context(), id)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/event-stream")
	w.Header().Set("X-Accel-Buffering", "no")
	stream := &eventStream{w: w}
	for ticks := time.Tick(watchEvery); stream.send("result", result) && !result.Finished && r.Method != http.MethodHead; {
		select {
		case <-ticks:
		case <-r.Context().Done():
			return nil
		}
		switch latest, err := s.find(r.Context(), id); {
		case err == nil:
			result = latest
		case !errors.Is(err, protocol.ErrUnavailable):
			stream.send("problem", problem.Of(err))
			return nil
		}
	}
	return nil
}

// eventStream writes server-sent events.
type eventStream struct {
	w       http.ResponseWriter
	last    []byte
	written time.Time
}

// send leaves out a value that equals the one before, and reports whether the stream can go on.
func (e *eventStream) send(event string, value any) bool {
	data, err := json.Marshal(value)
	text := fmt.Sprintf("event: %s\ndata: %s\n\n", event, data)
	switch {
	case err != nil:
		return false
	case !bytes.Equal(data, e.last):
	case time.Since(e.written) >= keepAliveEvery:
		text = ":\n\n"
	default:
		return true
	}
	e.last, e.written = data, time.Now()
	allowWait(e.w, keepAliveEvery)
	_, err = fmt.Fprint(e.w, text)
	return err == nil && http.NewResponseController(e.w).Flush() == nil
}
