package coordinator

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"slices"

	"github.com/google/uuid"

	"github.com/syncpoint-go/syncpoint/internal/wire/trouble"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Lookup returns the current state of a transaction, with its timeline. It accepts an id, or an attempt, which is
// how agents know their branches. The error is about the lookup, not the outcome: check Result.Err for the
// outcome.
func (c *Client) Lookup(ctx context.Context, id string) (protocol.Result, error) {
	result, err := c.requestByID(ctx, &protocol.Request{Verb: protocol.VerbLookup, ID: id})
	if !errors.Is(err, protocol.ErrNotFound) || uuid.Validate(id) != nil {
		return result, err
	}
	shards, _ := c.caller.Shards(ctx)
	for shard := 0; shard < shards && errors.Is(err, protocol.ErrNotFound); shard++ {
		response, callErr := c.caller.Call(ctx, shard, &protocol.Request{Verb: protocol.VerbLookup, ID: id, Attempt: id})
		result, err = resultOf(id, response, callErr)
	}
	return result, err
}

// Await waits for the outcome of a transaction that has started or is in the queue, and reports it as
// [Client.Submit] does.
func (c *Client) Await(ctx context.Context, id string) (protocol.Result, error) {
	result, err := c.requestByQueuedID(ctx, protocol.Request{Verb: protocol.VerbAwait, ID: id})
	if err != nil {
		return result, err
	}
	return result, result.Err()
}

// requestByID sends a request to the shard of request.ID, and returns the transaction's state.
func (c *Client) requestByID(ctx context.Context, request *protocol.Request) (protocol.Result, error) {
	if request.ID == "" || len(request.ID) > protocol.MaxIDBytes {
		return protocol.Result{}, protocol.Errorf(protocol.CodeInvalid, "",
			"an id has 1 to %d bytes, not %d", protocol.MaxIDBytes, len(request.ID))
	}
	request.Ref = c.caller.Ref()
	response, err := c.caller.CallFor(ctx, request.ID, request)
	return resultOf(request.ID, response, err)
}

// everyShard sends a request to each shard.
func (c *Client) everyShard(ctx context.Context, request protocol.Request) ([]*protocol.Response, error) {
	shards, err := c.caller.Shards(ctx)
	if err != nil {
		return nil, err
	}
	responses := make([]*protocol.Response, shards)
	for shard := range responses {
		if responses[shard], err = c.caller.Call(ctx, shard, &request); err != nil {
			return nil, err
		}
	}
	return responses, nil
}

var errIncomplete = errors.New("the coordinator's response is incomplete")

// List returns one page of transactions, newest first.
func (c *Client) List(ctx context.Context, filter protocol.Filter) (protocol.Page, error) {
	if err := filter.Validate(); err != nil {
		return protocol.Page{}, err
	}
	const defaultLimit = 100
	filter.Limit = cmp.Or(filter.Limit, defaultLimit)
	responses, err := c.everyShard(ctx, protocol.Request{Verb: protocol.VerbList, Filter: &filter})
	page := protocol.Page{Results: []protocol.Result{}}
	for _, response := range responses {
		if response.Page == nil {
			return page, errIncomplete
		}
		page.Results = append(page.Results, response.Page.Results...)
		page.Next = max(page.Next, response.Page.Next)
	}
	// Drop the results that are older than the point where any shard's page ended. They would be out of order with
	// that shard's next page.
	page.Results = slices.DeleteFunc(page.Results, func(r protocol.Result) bool { return r.Attempt < page.Next })
	slices.SortFunc(page.Results, func(a, b protocol.Result) int { return cmp.Compare(b.Attempt, a.Attempt) })
	if len(page.Results) > filter.Limit {
		page.Results, page.Next = page.Results[:filter.Limit], page.Results[filter.Limit-1].Attempt
	}
	return page, err
}

// All iterates over every transaction that matches the filter, newest first, fetching a page at a time. The
// iteration ends after an error.
func (c *Client) All(ctx context.Context, filter protocol.Filter) iter.Seq2[protocol.Result, error] {
	return func(yield func(protocol.Result, error) bool) {
		for filter := filter; ; {
			page, err := c.List(ctx, filter)
			if err != nil {
				yield(protocol.Result{}, err)
				return
			}
			for _, result := range page.Results {
				if !yield(result, nil) {
					return
				}
			}
			filter.Cursor = page.Next
			if page.Next == "" {
				return
			}
		}
	}
}

// Trouble returns the transactions that need attention, grouped by cause, worst first. It returns up to 200 groups
// of each kind.
func (c *Client) Trouble(ctx context.Context) ([]protocol.Trouble, error) {
	responses, err := c.everyShard(ctx, protocol.Request{Verb: protocol.VerbTrouble})
	var groups trouble.Groups
	for _, response := range responses {
		for _, group := range response.Trouble {
			groups.Add(group)
		}
	}
	return groups.Sorted(), err
}

// Agents lists the registered agents by name.
func (c *Client) Agents(ctx context.Context) ([]protocol.AgentStatus, error) {
	response, err := c.caller.Call(ctx, 0, &protocol.Request{Verb: protocol.VerbAgents})
	if err != nil {
		return nil, err
	}
	return response.Agents, nil
}

// Status describes each shard.
func (c *Client) Status(ctx context.Context) ([]protocol.ShardStatus, error) {
	responses, err := c.everyShard(ctx, protocol.Request{Verb: protocol.VerbInfo})
	var statuses []protocol.ShardStatus
	for _, response := range responses {
		if response.Info == nil {
			return nil, errIncomplete
		}
		statuses = append(statuses, *response.Info)
	}
	return statuses, err
}
