package httpapi

import (
	"context"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/search"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func (s *Server) find(ctx context.Context, id string) (protocol.Result, error) {
	return read(ctx, s.config.Timeout, func(ctx context.Context) (protocol.Result, error) { return s.client.Lookup(ctx, id) })
}

func (s *Server) lookup(w http.ResponseWriter, r *http.Request) error {
	id, query, err := idOf(r, "wait")
	if err != nil {
		return err
	}
	wait, err := waitOf(query, 0)
	if err != nil {
		return err
	}
	if wait > 0 {
		allowWait(w, wait+s.config.Timeout)
		// However the wait ends, the lookup tells how things stand, and has the timeline.
		_, _ = within(r.Context(), wait, func(ctx context.Context) (protocol.Result, error) { return s.client.Await(ctx, id) })
	}
	result, err := s.find(r.Context(), id)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, result)
}

func (s *Server) list(w http.ResponseWriter, r *http.Request) error {
	filter, err := filterOf(r, "limit", "cursor")
	if err != nil {
		return err
	}
	page, err := read(r.Context(), s.config.Timeout, func(ctx context.Context) (protocol.Page, error) { return s.client.List(ctx, filter) })
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, page)
}

func filterOf(r *http.Request, names ...string) (filter protocol.Filter, err error) {
	for _, field := range search.Fields {
		names = append(names, strings.ReplaceAll(field.Name, "-", "_"))
	}
	query, err := queryOf(r, names...)
	if err != nil {
		return filter, err
	}
	for _, field := range search.Fields {
		name := strings.ReplaceAll(field.Name, "-", "_")
		for _, value := range query[name] {
			if err := field.Set(&filter, value); err != nil {
				return filter, invalid("%s is %.40q: %v", name, value, err)
			}
		}
	}
	filter.Cursor = query.Get("cursor")
	if query.Has("limit") {
		if filter.Limit, err = strconv.Atoi(query.Get("limit")); err != nil || filter.Limit < 1 || filter.Limit > protocol.MaxPageSize {
			return filter, invalid("limit is a number from 1 to %d", protocol.MaxPageSize)
		}
	}
	return filter, nil
}

func (s *Server) trouble(w http.ResponseWriter, r *http.Request) error {
	groups, err := read(r.Context(), s.config.Timeout, s.client.Trouble)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, map[string][]protocol.Trouble{"trouble": groups})
}

func (s *Server) agents(w http.ResponseWriter, r *http.Request) error {
	agents, err := read(r.Context(), s.config.Timeout, s.client.Agents)
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, map[string][]protocol.AgentStatus{"agents": append([]protocol.AgentStatus{}, agents...)})
}

// Status is the answer of GET /v1/status.
type Status struct {
	Namespace subjects.Namespace `json:"namespace"`
	// Time lets a reader work out ages and rates without trusting its own clock.
	Time     time.Time              `json:"time"`
	TraceURL string                 `json:"trace_url,omitempty"`
	Shards   []protocol.ShardStatus `json:"shards"`
}

func (s *Server) status(w http.ResponseWriter, r *http.Request) error {
	shards, err := read(r.Context(), s.config.Timeout, s.client.Status)
	if err != nil {
		return err
	}
	status := Status{Namespace: s.config.Namespace.OrDefault(), Time: time.Now(), TraceURL: s.config.TraceURL, Shards: shards}
	return writeJSON(w, http.StatusOK, status)
}
