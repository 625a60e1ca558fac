package httpapi

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/tracing"
)

const (
	// defaultWait is below the minute after which many proxies give up.
	defaultWait = 30 * time.Second
	maxWait     = 5 * time.Minute
)

func waitOf(query url.Values, otherwise time.Duration) (time.Duration, error) {
	switch text := query.Get("wait"); {
	case !query.Has("wait"):
		return otherwise, nil
	case text == "true":
		return defaultWait, nil
	case text == "false":
		return 0, nil
	default:
		wait, err := time.ParseDuration(text)
		if err != nil || wait < 0 || wait > maxWait {
			return 0, invalid("wait is %.40q: use true, false, or a duration of up to 5m, such as 10s", text)
		}
		return wait, nil
	}
}

func transactionOf(w http.ResponseWriter, r *http.Request) (protocol.Transaction, error) {
	body, err := bodyOf(w, r)
	if err != nil {
		return protocol.Transaction{}, err
	}
	return txfile.One("", bytes.NewReader(body))
}

func (s *Server) submit(w http.ResponseWriter, r *http.Request) error {
	query, err := queryOf(r, "wait")
	if err != nil {
		return err
	}
	wait, err := waitOf(query, defaultWait)
	if err != nil {
		return err
	}
	tx, err := transactionOf(w, r)
	if err != nil {
		return err
	}
	if tx.ID == "" {
		// It may be sent twice below, and must be the same transaction each time.
		tx.ID = uuid.Must(uuid.NewV7()).String()
	}
	allowWait(w, wait+2*s.config.Timeout)
	result, status, err := s.run(traced(r), tx, wait)
	if err != nil {
		return err
	}
	w.Header().Set("Location", locationOf(tx.ID))
	return writeJSON(w, status, result)
}

func traced(r *http.Request) context.Context {
	return tracing.Extract(r.Context(), protocol.Trace{Traceparent: r.Header.Get("Traceparent"), Tracestate: r.Header.Get("Tracestate")})
}

func (s *Server) enqueue(w http.ResponseWriter, r *http.Request) error {
	if _, err := queryOf(r); err != nil {
		return err
	}
	tx, err := transactionOf(w, r)
	if err != nil {
		return err
	}
	id, err := within(traced(r), s.config.Timeout, func(ctx context.Context) (string, error) { return s.client.Enqueue(ctx, tx) })
	if err != nil {
		return err
	}
	w.Header().Set("Location", locationOf(id))
	return writeJSON(w, http.StatusAccepted, protocol.Result{ID: id, Outcome: protocol.Pending})
}

func (s *Server) queue(w http.ResponseWriter, r *http.Request) error {
	status, err := read(r.Context(), s.config.Timeout, s.client.Queue)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, status)
}

// run journals a transaction for its own sake only once the wait is over. Most end sooner, and are
// spared that write. From then on it survives a crash, as a 202 promises.
func (s *Server) run(ctx context.Context, tx protocol.Transaction, wait time.Duration) (protocol.Result, int, error) {
	var waited error
	if wait > 0 {
		var result protocol.Result
		result, waited = within(ctx, wait, func(ctx context.Context) (protocol.Result, error) {
			result, err := s.client.Submit(ctx, tx)
			if result.ResyncInProgress && ctx.Err() != nil {
				// The decision is known, but a 200 says that the wait for the outcome is over.
				err = protocol.ErrUnknown
			}
			return result, err
		})
		if isOutcome(waited) {
			return result, http.StatusOK, nil
		}
		if !isSilence(waited) {
			return result, 0, waited
		}
	}
	_, err := within(ctx, s.config.Timeout, func(ctx context.Context) (string, error) { return s.client.Start(ctx, tx) })
	if isSilence(err) && errors.Is(waited, protocol.ErrUnknown) {
		// "Unavailable" would say that nothing has happened.
		err = waited
	}
	if err != nil {
		return protocol.Result{}, 0, err
	}
	result, err := s.find(ctx, tx.ID)
	if err != nil {
		// It is accepted all the same.
		result = protocol.Result{ID: tx.ID, Outcome: protocol.Pending}
	}
	result.Timeline = nil
	if wait > 0 && result.Finished {
		return result, http.StatusOK, nil
	}
	return result, http.StatusAccepted, nil
}

// isOutcome reports whether the error, if any, only repeats what the result says.
func isOutcome(err error) bool {
	return err == nil ||
		errors.Is(err, protocol.ErrRolledBack) || errors.Is(err, protocol.ErrCompensated) || errors.Is(err, protocol.ErrDamaged)
}

// isSilence reports whether the wait ended without an answer.
func isSilence(err error) bool {
	return errors.Is(err, protocol.ErrUnknown) || errors.Is(err, protocol.ErrUnavailable)
}
