package httpapi

import (
	"context"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"time"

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
	query, err := queryOf(r, "unfinished", "attention", "managed", "outcome", "agent", "limit", "cursor")
	if err != nil {
		return err
	}
	filter, err := filterOf(query)
	if err != nil {
		return err
	}
	page, err := read(r.Context(), s.config.Timeout, func(ctx context.Context) (protocol.Page, error) { return s.client.List(ctx, filter) })
	if err != nil {
		return err
	}
	return writeJSON(w, http.StatusOK, page)
}

var listedOutcomes = []protocol.Outcome{
	protocol.Committed, protocol.RolledBack, protocol.Completed, protocol.Compensated, protocol.Damaged, protocol.Pending,
}

func filterOf(query url.Values) (protocol.Filter, error) {
	filter := protocol.Filter{Outcome: protocol.Outcome(query.Get("outcome")), Agent: query.Get("agent"), Cursor: query.Get("cursor")}
	if filter.Outcome != "" && !slices.Contains(listedOutcomes, filter.Outcome) {
		return filter, invalid("outcome is %.40q: use one of %v", filter.Outcome, listedOutcomes)
	}
	for name, flag := range map[string]*bool{"unfinished": &filter.Unfinished, "attention": &filter.Attention, "managed": &filter.Managed} {
		text := query.Get(name)
		if text != "" && text != "true" && text != "false" {
			return filter, invalid("%s is %.40q: use true or false", name, text)
		}
		*flag = query.Has(name) && text != "false"
	}
	if query.Has("limit") {
		var err error
		if filter.Limit, err = strconv.Atoi(query.Get("limit")); err != nil || filter.Limit < 1 || filter.Limit > protocol.MaxPageSize {
			return filter, invalid("limit is a number from 1 to %d", protocol.MaxPageSize)
		}
	}
	return filter, nil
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
	return writeJSON(w, http.StatusOK, Status{Namespace: s.config.Namespace.OrDefault(), Time: time.Now(), TraceURL: s.config.TraceURL, Shards: shards})
}
