package coordinator

import (
	"cmp"
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Bulk is an operator's action on many transactions. [Operator.Plan] fixes the set of transactions, so that Run
// touches nothing that the operator has not confirmed.
type Bulk struct {
	// IDs lists the transactions, oldest first.
	IDs []string
	// Rate bounds how many requests Run starts each second. Zero means 100.
	Rate int

	operator Operator
	verb     protocol.Verb
}

// Plan finds the transactions that match the filter and to which the verb applies, and changes nothing.
// protocol.VerbRetry, VerbCancel and VerbTerminate apply to unfinished sagas, and VerbForget applies to damaged
// transactions. An empty filter is refused.
func (o Operator) Plan(ctx context.Context, verb protocol.Verb, filter protocol.Filter) (Bulk, error) {
	bulk := Bulk{operator: o, verb: verb}
	filter.Limit, filter.Cursor = 0, ""
	switch {
	case !slices.Contains([]protocol.Verb{protocol.VerbRetry, protocol.VerbCancel, protocol.VerbTerminate, protocol.VerbForget}, verb):
		return bulk, protocol.Errorf(protocol.CodeInvalid, "", "%.40q is not a verb for many: use retry, cancel, terminate or forget", verb)
	case filter == protocol.Filter{}:
		return bulk, protocol.Errorf(protocol.CodeInvalid, "", "say which to %s, with a filter", verb)
	}
	filter.Unfinished, filter.Limit = true, protocol.MaxPageSize
	for result, err := range o.client.All(ctx, filter) {
		if err != nil {
			return Bulk{}, err
		}
		if verbApplies(verb, result) {
			bulk.IDs = append(bulk.IDs, result.ID)
		}
	}
	slices.Reverse(bulk.IDs)
	return bulk, nil
}

func verbApplies(verb protocol.Verb, result protocol.Result) bool {
	if verb == protocol.VerbForget {
		return result.Outcome == protocol.Damaged
	}
	return len(result.Steps) > 0 && !result.Finished
}

// Run applies the verb to each transaction, and yields each id with its error as the requests finish. When the
// context ends or the caller leaves the loop, Run starts no more requests. After an error that matches
// protocol.ErrUnknown, the verb may or may not have been applied.
func (b Bulk) Run(ctx context.Context) iter.Seq2[string, error] {
	const defaultRate, atOnce = 100, 32
	type outcome struct {
		id  string
		err error
	}
	return func(yield func(string, error) bool) {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		outcomes, slots := make(chan outcome), make(chan struct{}, atOnce)
		go func() {
			var calls sync.WaitGroup
			ticks := time.Tick(max(1, time.Second/time.Duration(cmp.Or(max(0, b.Rate), defaultRate))))
			for _, id := range b.IDs {
				slots <- struct{}{}
				if ctx.Err() != nil {
					break
				}
				calls.Go(func() {
					_, err := b.operator.client.requestByID(ctx, &protocol.Request{Verb: b.verb, ID: id, By: b.operator.name})
					outcomes <- outcome{id, err}
					<-slots
				})
				<-ticks
			}
			calls.Wait()
			close(outcomes)
		}()
		wanted := true
		for o := range outcomes {
			if wanted = wanted && yield(o.id, o.err); !wanted {
				stop()
			}
		}
	}
}
