package cli

import (
	"context"
	"fmt"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/render"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Show prints one result with its timeline, and gives the status of its outcome.
func (s *Session) Show(ctx context.Context, id string) (int, error) {
	ctx, err := s.connect(ctx)
	if err != nil {
		return process.ExitOK, err
	}
	result, err := s.client.Lookup(ctx, id)
	if err != nil {
		return process.ExitOK, err
	}
	if s.options.JSON {
		s.out.JSON(result)
	} else {
		s.out.Result(result)
	}
	if result.Outcome == protocol.Pending {
		// Nothing has failed, and the coordinator knows where it stands.
		return process.ExitOK, s.written()
	}
	return statusOf(result), s.written()
}

// List prints the results that pass the filter, newest first: all of them if limit is zero.
func (s *Session) List(ctx context.Context, filter protocol.Filter, limit int) error {
	if limit < 0 {
		return fmt.Errorf("--limit is %d: give a count, or 0 for all", limit)
	}
	if err := filter.Validate(); err != nil {
		return err
	}
	ctx, err := s.connect(ctx)
	if err != nil {
		return err
	}
	filter.Limit = protocol.MaxPageSize
	if limit > 0 {
		filter.Limit = min(limit, protocol.MaxPageSize)
	}
	table, count := s.out.ResultTable(), 0
	for result, failure := range s.client.All(ctx, filter) {
		if err = failure; err != nil {
			break
		}
		if s.options.JSON {
			s.out.JSON(result)
		} else {
			table.Add(render.ResultRow(result)...)
		}
		count++
		if count == limit || s.out.Err() != nil {
			break
		}
	}
	if count > 0 && !s.options.JSON {
		table.Flush()
	}
	if err != nil {
		return err
	}
	if count == 0 && !s.options.JSON {
		s.notef("no transactions match")
	}
	return s.written()
}

// Agents prints the registered agents.
func (s *Session) Agents(ctx context.Context) error {
	ctx, err := s.connect(ctx)
	if err != nil {
		return err
	}
	agents, err := s.client.Agents(ctx)
	switch {
	case err != nil:
		return err
	case s.options.JSON:
		for _, agent := range agents {
			s.out.JSON(agent)
		}
	case len(agents) == 0:
		s.notef("no agent has registered: start one with `agent --config FILE`")
	default:
		s.out.Agents(agents)
	}
	return s.written()
}
