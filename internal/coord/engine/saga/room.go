package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// size estimates what a saga takes of the store, in bytes.
type size struct {
	// start is the size of the saga's first entry. Owed is that of its later entries and its events, without results.
	start, owed int64
	// agents has the agents that the saga names, sorted, each once.
	agents []string
}

// share is what the sagas that name one agent take together.
type share struct{ sagas, bytes int64 }

var emptySize = size{start: 1 << 10, owed: 1 << 10}

// add counts an item of the plan, which makes the given calls.
func (s *size) add(planned *protocol.Step, calls []protocol.Branch) {
	const owedPerStep, startPerStep = 1 << 10, 128
	names := int64(len(planned.Name) + len(planned.Agent) + len(planned.Op) + len(planned.Signal))
	for _, name := range planned.After {
		names += int64(len(name) + len(`"",`))
	}
	s.start += startPerStep + names + int64(len(planned.When))
	s.owed += owedPerStep + 2*names
	for _, call := range calls {
		// The finished entry has the arguments again.
		s.start += int64(len(call.Args))
		s.owed += int64(len(call.Args))
		if call.Agent != planned.Agent {
			// A call that is not the step itself has entries of its own.
			s.start += startPerStep
			s.owed += owedPerStep
		}
		if i, found := slices.BinarySearch(s.agents, call.Agent); !found {
			s.agents = slices.Insert(s.agents, i, call.Agent)
		}
	}
}

// hasRoomFor reports whether the saga's results stay within their limit with so many more bytes.
func (s *Saga) hasRoomFor(bytes int) bool { return s.resultBytes+bytes <= protocol.MaxPayloadBytes }

// checkEncoded refuses a plan whose names need so many escapes in JSON that its entries might not fit a frame.
func (s *Saga) checkEncoded() error {
	const longestEscape = 6
	if s.size.start*longestEscape > format.MaxPlanBytes {
		if line, _ := codec.Encode(s.SagaStart); len(line) > format.MaxPlanBytes {
			return fmt.Errorf("the steps take %d bytes as JSON, with their escapes, and the limit is %d", len(line), format.MaxPlanBytes)
		}
	}
	return nil
}

// admit refuses a new saga if the shard is short of room. The sagas of an absent agent may take only as much of the shard
// as stays free for the others.
func (s *Saga) admit() error {
	for _, agent := range s.size.agents {
		taken := s.m.shares[agent]
		if taken.sagas == 0 || s.k.IsOnline(agent) {
			continue
		}
		if taken.sagas >= int64(s.k.Config.MaxUnfinished-s.k.Unfinished) || taken.bytes > s.k.Spare() {
			return protocol.Errorf(protocol.CodeBusy, s.ID,
				"busy: agent %q is away, and its %d unfinished sagas have their share of the shard; try again when it is back",
				agent, taken.sagas)
		}
	}
	return s.k.Admit(s.ID, s.size.start, s.size.owed)
}

// count adds the saga to the shard's totals if the sign is 1, and takes it off if the sign is -1.
func (s *Saga) count(sign int64) {
	s.k.Unfinished += int(sign)
	s.k.Owe(sign * s.size.owed)
	for _, agent := range s.size.agents {
		taken := s.m.shares[agent]
		s.m.shares[agent] = share{taken.sagas + sign, taken.bytes + sign*(s.size.start+s.size.owed)}
	}
}

// takeRoom reports whether the store has room to journal an agent's answer. If not, the answer is dropped, and comes again
// when the request is repeated. By then, entries may have expired.
func (s *Saga) takeRoom(r *protocol.Record) bool {
	const entryBytes = 512
	bytes := int64(entryBytes)
	for _, result := range r.Results {
		// The finished entry has the result again.
		bytes += 2 * int64(len(result))
	}
	if r.Turn != nil {
		line, _ := codec.Encode(r.Turn)
		bytes += 2*int64(len(line)) + entryBytes*int64(len(r.Turn.Steps))
	}
	if s.k.TakeRoom(bytes, false) {
		return true
	}
	expectsAnswer := func(t *task) bool { return t.request.Kind != "" && t.Failures == 0 && s.k.IsOnline(t.plan().Agent) }
	if s.m.favoured == nil || !s.m.favoured.anyActive(expectsAnswer) {
		s.m.favoured = s
	}
	return s.m.favoured == s && s.k.TakeRoom(bytes, true)
}
