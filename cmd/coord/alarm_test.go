package main

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func TestSubmitNamesTheAlarmOnceForAllRows(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	alarm := banktest.RaiseAlarm(t, b.Env)
	told := b.coord(row("one", 1)+row("two", 1), "submit", "-", "--timeout", "30s").exits(process.ExitUnknown).stderr.String()
	banktest.Equal(t, "alarms in "+told, strings.Count(told, alarm), 1)
}

func TestAWaitThatRunsOutNamesTheAlarm(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	const saga = `{"id": "s", "steps": [{"name": "rest", "sleep": "1h"}]}`
	var tx protocol.Transaction
	banktest.Succeeds(t, codec.Decode([]byte(saga), &tx))
	_, err := b.Client().Start(t.Context(), tx)
	banktest.Succeeds(t, err)
	alarm := banktest.RaiseAlarm(t, b.Env)

	command := b.coord(saga, "submit", "-", "--timeout", "3s")
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
	defer cancel()
	_, err = b.Client().Await(ctx, "s")
	banktest.Fails(t, err, protocol.ErrUnknown, alarm)
	command.exits(process.ExitUnknown, alarm)
}

func TestARequestFromBeforeTheAlarmIsToldOfIt(t *testing.T) {
	t.Parallel()
	b := newBanks(t, coordinator.Config{})
	alarm := banktest.RaiseAlarm(t, b.Env)
	request, err := codec.Encode(&protocol.Request{
		Version:     protocol.Version,
		Verb:        protocol.VerbAwait,
		ID:          "lost",
		SinceMillis: time.Now().Add(-time.Hour).UnixMilli(),
	})
	banktest.Succeeds(t, err)
	reply, err := b.Conn().RequestWithContext(banktest.Context(t), subjects.Default.Request(0), request)
	banktest.Succeeds(t, err)
	var response protocol.Response
	banktest.Succeeds(t, codec.Decode(reply.Data, &response))
	banktest.Fails(t, response.Error, protocol.ErrUnknown, alarm)
}
