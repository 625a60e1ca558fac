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

// Bulk is a verb for many transactions. They are fixed when it is planned, so that nothing is touched which an
// operator has not confirmed.
type Bulk struct {
	// IDs has them, oldest first.
	IDs []string
	// Rate bounds how many are begun in a second. Zero means 100.
	Rate int

	operator Operator
	verb     protocol.Verb
}

// Plan finds what passes the filter and can take the verb, and changes nothing. For protocol.VerbRetry, VerbCancel and
// VerbTerminate those are sagas that are going on, and for VerbForget what is damaged. An empty filter is refused.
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

// Run carries out the verb, and gives each id with its error as it goes. When the context ends or the loop is left, no more
// are begun. An error that matches protocol.ErrUnknown leaves open whether the verb was carried out.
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
