package httpapi

import (
	"context"
	"encoding/json"
	"net/http"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func (s *Server) plan(r *http.Request, signed signature) (coordinator.Bulk, error) {
	filter, err := filterOf(r)
	if err != nil {
		return coordinator.Bulk{}, err
	}
	return read(r.Context(), s.config.Timeout, func(ctx context.Context) (coordinator.Bulk, error) {
		return s.operator(r, signed).Plan(ctx, protocol.Verb(r.PathValue("verb")), filter)
	})
}

func (s *Server) countBulk(w http.ResponseWriter, r *http.Request) error {
	bulk, err := s.plan(r, signature{})
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, map[string]int{"count": len(bulk.IDs)})
}

// runBulk writes a line for each transaction. It ends early if the caller leaves, or no coordinator answers for long.
func (s *Server) runBulk(w http.ResponseWriter, r *http.Request) error {
	var body struct {
		signature
		Count *int `json:"count"`
		Rate  int  `json:"rate"`
	}
	if err := readJSON(w, r, &body); err != nil {
		return err
	}
	if body.Count == nil || body.Rate < 0 {
		return invalid(`say how many you mean, as {"count": 500}, which a GET of this address gives; a rate is above zero`)
	}
	bulk, err := s.plan(r, body.signature)
	if err != nil {
		return err
	}
	if len(bulk.IDs) > *body.Count {
		return protocol.Errorf(protocol.CodeWrongState, "", "%d match now, and only %d were confirmed, so nothing was done",
			len(bulk.IDs), *body.Count)
	}
	bulk.Rate = body.Rate
	w.Header().Set("Content-Type", "application/x-ndjson")
	w.Header().Set("X-Accel-Buffering", "no")
	ctx, stop := context.WithCancel(r.Context())
	defer stop()
	patience := s.config.Timeout + time.Second
	silence := time.AfterFunc(patience, stop)
	defer silence.Stop()
	line := struct {
		ID    string `json:"id"`
		Done  int    `json:"done"`
		Total int    `json:"total"`
		Error string `json:"error,omitempty"`
	}{Total: len(bulk.IDs)}
	for id, err := range bulk.Run(ctx) {
		silence.Reset(patience)
		line.ID, line.Done, line.Error = id, line.Done+1, ""
		if err != nil {
			line.Error = problem.Of(err).Detail
		}
		allowWait(w, patience)
		if err := json.NewEncoder(w).Encode(line); err != nil || http.NewResponseController(w).Flush() != nil {
			break
		}
	}
	return nil
}
