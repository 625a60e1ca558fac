package node_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest" //nolint:revive // It reads as the end-to-end suites do.
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestTheNodeAgentsMarkersHoldAgainstRepeatedAndLateRecords(t *testing.T) {
	s := newShop(t)
	replies, err := s.Conn().SubscribeSync(subjects.Default.FromAgent("stock", 0))
	Succeeds(t, err)
	for _, exchange := range []struct {
		kind    protocol.Kind
		attempt int
		want    string
	}{
		{protocol.KindStep, 1, "ack committed"},
		{protocol.KindStep, 1, "ack committed"},
		{protocol.KindAsk, 1, "ack committed"},
		{protocol.KindRollback, 2, "ack rolled_back"},
		{protocol.KindPrepare, 2, "vote no"},
		{protocol.KindCompensate, 3, "ack rolled_back"},
		{protocol.KindStep, 3, "ack rolled_back"},
		{protocol.KindPrepare, 4, "vote yes"},
		{protocol.KindPrepare, 4, "vote yes"},
		{protocol.KindWatermark, 5, ""},
		{protocol.KindStep, 1, "ack"},
		{protocol.KindPrepare, 2, "vote no"},
		{protocol.KindRollback, 4, "ack rolled_back"},
	} {
		record := protocol.Record{
			Kind: exchange.kind, Calls: []protocol.Invocation{{Op: "take", Args: take(1).Args}},
			BranchKey: protocol.BranchKey{Journal: "00000000000000aa", Attempt: fmt.Sprintf("00000000-0000-7000-8000-%012d", exchange.attempt), Branch: "0"},
		}
		line, err := json.Marshal(record)
		Succeeds(t, err)
		frame := append([]byte("a line that is no record\n"), line...)
		Succeeds(t, s.Conn().PublishMsg(&nats.Msg{Subject: subjects.Default.ToAgent("stock", ""), Header: nats.Header{"Syncpoint-Version": {"1"}}, Data: frame}))
		var reply protocol.Record
		for exchange.want != "" && reply.Answers == "" {
			msg, err := replies.NextMsgWithContext(Context(t))
			Succeeds(t, err)
			Succeeds(t, json.Unmarshal(msg.Data, &reply))
		}
		Equal(t, fmt.Sprint("the reply to ", exchange), strings.TrimSpace(fmt.Sprintf("%s %s%s", reply.Kind, reply.Vote, reply.Outcome)), exchange.want)
	}
	s.settles(9, 0)
	Equal(t, "the markers after the sweep", len(s.stored().Markers), 1)
}
