package doctor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/wire/rpc"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// shard is what one shard's owner has said.
type shard struct {
	protocol.ShardStatus
	// attention is the newest of its work that is in doubt, stuck, damaged or in resync.
	attention []protocol.Result
	err       error
}

// checkCoordinators asks each shard by itself, so that a silent one does not hide the others.
func (e *exam) checkCoordinators(ctx context.Context, streams []jetstream.StreamStatus, olderThan time.Duration) {
	const mend = "start `coord serve` on this NATS, or read its log; check --namespace"
	caller, err := rpc.New(e.conn, e.Namespace)
	if err != nil {
		e.FailWith(process.ExitUnknown, "coordinators", err.Error(), mend)
		return
	}
	defer caller.Close()
	first := e.askShard(ctx, caller, 0)
	count := max(1, first.Shards)
	for slices.ContainsFunc(streams, func(s jetstream.StreamStatus) bool { return s.Name == e.Namespace.JournalStream(count) }) {
		count++
	}
	shards := make([]shard, count)
	shards[0] = first
	var asking sync.WaitGroup
	for number := 1; number < count; number++ {
		asking.Go(func() { shards[number] = e.askShard(ctx, caller, number) })
	}
	asking.Wait()
	var silent []string
	owners := map[string]bool{}
	for number, s := range shards {
		owners[s.Owner] = true
		if s.err != nil {
			silent = append(silent, strconv.Itoa(number))
		}
	}
	if len(silent) > 0 {
		e.FailWith(process.ExitUnknown, "coordinators", fmt.Sprintf("no answer within %s for shard %s", e.Timeout, Some(silent)), mend)
	} else {
		e.Okf("coordinators", "%s, served by %s", Count(count, "shard"), Count(len(owners), "coordinator"))
	}
	if shards = slices.DeleteFunc(shards, func(s shard) bool { return s.err != nil }); len(shards) > 0 {
		e.checkJournals(shards)
		e.checkAgents(ctx, caller, shards[0].Shard)
		e.checkWork(shards, olderThan)
	}
}

func (e *exam) askShard(ctx context.Context, caller *rpc.Caller, number int) shard {
	ctx, cancel := e.withTimeout(ctx)
	defer cancel()
	info, infoErr := caller.Call(ctx, number, &protocol.Request{Verb: protocol.VerbInfo})
	list, listErr := caller.Call(ctx, number, &protocol.Request{
		Verb: protocol.VerbList, Filter: &protocol.Filter{Attention: true, Limit: protocol.MaxPageSize},
	})
	if err := errors.Join(infoErr, listErr); err != nil {
		return shard{err: err}
	}
	if info.Info == nil || list.Page == nil {
		return shard{err: errors.New("the response is incomplete")}
	}
	return shard{ShardStatus: *info.Info, attention: list.Page.Results}
}

func (e *exam) checkJournals(shards []shard) {
	sound := true
	for _, s := range shards {
		if s.Alarm != "" {
			sound = false
			e.Fail("journal", fmt.Sprintf("shard %d takes no new work: %s", s.Shard, s.Alarm),
				"settle what `agent in-doubt` lists at each agent, then run `coord accept-journal`")
		}
	}
	if sound {
		e.Okf("journal", "no alarm")
	}
}

func (e *exam) checkAgents(ctx context.Context, caller *rpc.Caller, shard int) {
	ctx, cancel := e.withTimeout(ctx)
	defer cancel()
	response, err := caller.Call(ctx, shard, &protocol.Request{Verb: protocol.VerbAgents})
	if err != nil {
		e.Warn("agents", "they cannot be listed: "+err.Error(), "run `coord agents`")
		return
	}
	var offline []string
	for _, agent := range response.Agents {
		if !agent.Online {
			offline = append(offline, agent.Name)
		}
	}
	switch {
	case len(response.Agents) == 0:
		e.Warn("agents", "none is registered", "start one with `agent --config FILE`")
	case len(offline) > 0:
		e.Warn("agents", "offline: "+strings.Join(offline, ", "), "start them; for one that runs, `agent check` says what it lacks")
	default:
		e.Okf("agents", "%s online", Count(len(response.Agents), "agent"))
	}
}
