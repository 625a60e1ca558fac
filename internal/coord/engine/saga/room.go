package saga

import (
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// size is what a saga takes of the store, in bytes.
type size struct {
	// start is its first entry, and owed what its later ones and its events come to without results.
	start, owed int64
	// agents has those of its steps, each once.
	agents []string
}

// share is what the sagas that name one agent take together.
type share struct{ sagas, bytes int64 }

var emptySize = size{start: 1 << 10, owed: 1 << 10}

func (s *size) add(planned *protocol.Step) {
	const perStep, perStepAtStart = 1 << 10, 128
	names := int64(len(planned.Name) + len(planned.Agent) + len(planned.Op) + len(planned.Signal))
	for _, name := range planned.After {
		names += int64(len(name)) + 3
	}
	s.start, s.owed = s.start+perStepAtStart+names+int64(len(planned.When)), s.owed+perStep+2*names
	for _, b := range callsOf(planned) {
		// Its result has them again.
		if s.start, s.owed = s.start+int64(len(b.Args)), s.owed+int64(len(b.Args)); planned.Agent == "" {
			s.start, s.owed = s.start+perStepAtStart, s.owed+perStep
		}
		if i, found := slices.BinarySearch(s.agents, b.Agent); !found {
			s.agents = slices.Insert(s.agents, i, b.Agent)
		}
	}
}

// checkEncoded refuses a plan whose names take so many escapes that its entries might not fit a frame.
func (s *Saga) checkEncoded() error {
	const longestEscape = 6
	if s.size.start*longestEscape > format.MaxPlanBytes {
		if line, _ := codec.Encode(s.SagaStart); len(line) > format.MaxPlanBytes {
			return fmt.Errorf("the steps take %d bytes as JSON, with their escapes, and the limit is %d", len(line), format.MaxPlanBytes)
		}
	}
	return nil
}

// admit lets the sagas of an agent that is away have only as much as stays free for the others.
func (s *Saga) admit() error {
	for _, agent := range s.size.agents {
		taken := s.m.shares[agent]
		if taken.sagas > 0 && !s.k.IsOnline(agent) && (taken.sagas >= int64(s.k.Config.MaxUnfinished-s.k.Unfinished) || taken.bytes > s.k.Spare()) {
			return protocol.Errorf(protocol.CodeBusy, s.ID, "busy: agent %q is away, and its %d unfinished sagas have their share of the shard; try again when it is back", agent, taken.sagas)
		}
	}
	return s.k.Admit(s.ID, s.size.start, s.size.owed)
}

// count adds the saga to the totals, or with a sign of -1 takes it off.
func (s *Saga) count(sign int64) {
	s.k.Unfinished += int(sign)
	s.k.Owe(sign * s.size.owed)
	for _, agent := range s.size.agents {
		taken := s.m.shares[agent]
		s.m.shares[agent] = share{taken.sagas + sign, taken.bytes + sign*(s.size.start+s.size.owed)}
	}
}

// takeRoom reports whether an agent's answer may be journalled. One that may not is dropped, and comes again
// when its request is repeated. By then the retention time may have made room.
func (s *Saga) takeRoom(r *protocol.Record) bool {
	const entry = 512
	bytes := int64(entry)
	for _, result := range r.Results {
		// It is written again in the finished entry.
		bytes += 2 * int64(len(result))
	}
	if r.Turn != nil {
		line, _ := codec.Encode(r.Turn)
		bytes += 2*int64(len(line)) + entry*int64(len(r.Turn.Steps))
	}
	if s.k.TakeRoom(bytes, false) {
		return true
	}
	favoured := s.m.favoured
	if favoured == nil || !slices.ContainsFunc(favoured.active, func(st *step) bool {
		return st.request.kind != "" && st.Failures == 0 && s.k.IsOnline(st.plan().Agent)
	}) {
		s.m.favoured = s
	}
	return s.m.favoured == s && s.k.TakeRoom(bytes, true)
}
