package conform_test

import (
	"slices"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/command/conform"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func withoutKeeps(_ *relay, heard *protocol.Announcement, _ *nats.Msg) bool {
	heard.Declaration.Keeps = false
	return false
}

var faults = map[string]fault{
	"forgets prepared branches at a restart": {duty: 1, record: func(r *relay, record *protocol.Record) bool {
		return record.Kind == protocol.KindResync && len(r.announced) > 1
	}},
	"never asks to be registered": {duty: 2, announcement: func(_ *relay, _ *protocol.Announcement, msg *nats.Msg) bool {
		msg.Reply = ""
		return false
	}},
	"stops announcing": {duty: 3, announcement: func(r *relay, heard *protocol.Announcement, _ *nats.Msg) bool {
		return len(r.passed) > 0 && len(r.announced) == 1 && r.announced[heard.Replica] > 0
	}},
	"holds decisions behind a wait for a lock": {duty: 4, record: func(r *relay, record *protocol.Record) bool {
		if record.Kind == protocol.KindStep && record.LockWaitMillis > 2000 {
			r.noticed = true
		}
		if record.Kind == protocol.KindFailure && record.Answers == protocol.KindStep {
			r.noticed = false
		}
		return r.noticed && record.Kind == protocol.KindRollback
	}},
	"works twice on a repeat": {duty: 5, record: func(r *relay, record *protocol.Record) bool {
		if record.Answers == protocol.KindHandoff && record.Outcome == protocol.RolledBack {
			delete(r.passed[record.BranchKey], protocol.KindHandoff)
		}
		r.rerun(record, protocol.KindHandoff, 1)
		return false
	}},
	"votes yes after lost work": {duty: 6, record: func(_ *relay, record *protocol.Record) bool {
		if record.Vote == protocol.VoteNo && record.Reason.Code == protocol.ReasonLostWork {
			record.Vote, record.Reason = protocol.VoteYes, nil
		}
		return false
	}},
	"does not store a refusal": {duty: 7, record: func(r *relay, record *protocol.Record) bool {
		refuses := record.Kind == protocol.KindStep && record.Calls[0].Op == "refuse" && !record.Insist
		if refuses {
			r.answer(record, protocol.RolledBack, &protocol.Reason{Code: protocol.ReasonRefused})
		}
		return refuses
	}},
	"does not bar late work": {duty: 8, record: func(r *relay, record *protocol.Record) bool {
		unknown := record.Kind == protocol.KindRollback && len(r.passed[record.BranchKey]) == 0 && record.Shard == 0
		if unknown {
			r.answer(record, protocol.RolledBack, nil)
		}
		return unknown
	}},
	"compensates twice": {duty: 8, record: func(r *relay, record *protocol.Record) bool {
		r.rerun(record, protocol.KindCompensate, -1)
		return false
	}},
	"decides a prepared branch alone": {duty: 9, record: func(r *relay, record *protocol.Record) bool {
		if record.Kind == protocol.KindResync && record.Session == "" && r.passed[record.BranchKey][protocol.KindPending] > 0 {
			r.writer.Send(behind.ToAgent(name, ""), &protocol.Record{Kind: protocol.KindRollback, BranchKey: record.BranchKey})
		}
		return false
	}},
	"resyncs only at its start": {duty: 9, record: func(r *relay, record *protocol.Record) bool {
		return record.Kind == protocol.KindResync && len(r.announced) == 1
	}},
	"ignores the watermark": {duty: 10, announcement: withoutKeeps, record: func(_ *relay, record *protocol.Record) bool {
		return record.Kind == protocol.KindWatermark
	}},
	"ignores the exceptions of a sweep": {duty: 10, record: func(_ *relay, record *protocol.Record) bool {
		record.Keep = nil
		return false
	}},
	"leaves a forced decision out of its acks": {
		duty: 11, config: agent.Config{OnEnd: protocol.OnEndRollback, Instance: "only"},
		record: func(_ *relay, record *protocol.Record) bool {
			if record.Kind == protocol.KindAck {
				record.Forced = nil
			}
			return false
		},
	},
}

func TestABrokenAgentFailsTheDutyThatItBreaksAndNoOther(t *testing.T) {
	together(t, faults, func(s *site, f fault) {
		r := startRelay(s, f)
		s.config.AnswerTimeout = 3 * time.Second
		report, err := s.run(s.Context())
		if err != nil || !slices.Equal(duties(report, conform.Failed), []int{f.duty}) {
			s.Errorf("want only duty %d failed, got error %v and:\n%s", f.duty, err, text(report))
		}
		if r.store.Held() != 0 {
			s.Errorf("%d branches are left", r.store.Held())
		}
	})
}

func TestAnAgentThatTakesWatermarksPasses(t *testing.T) {
	t.Parallel()
	s := newSite(t)
	startRelay(s, fault{announcement: withoutKeeps})
	s.passes(11)
}
