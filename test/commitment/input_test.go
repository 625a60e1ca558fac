package commitment_test

import (
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/coordinator"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func raw(agent, op, args string) protocol.Branch {
	return protocol.Branch{Agent: agent, Op: op, Args: json.RawMessage(args)}
}

func TestBadInputNamesTheCauseAndChangesNothing(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx := Context(t)
	for want, bad := range map[string]protocol.Branch{
		`unknown agent "c"`:                 raw("c", "move", `{}`),
		`unknown operation "mint"`:          raw("b", "mint", `{}`),
		`missing argument "account"`:        raw("b", "move", `{"amount": 1}`),
		`unknown argument "amonut"`:         raw("b", "move", `{"account": 1, "amonut": 1}`),
		"args must be an object":            raw("b", "move", `[1]`),
		"not valid JSON":                    raw("b", "move", `{"account":`),
		"the payload is too large":          protocol.Call("b", "move", strings.Repeat("x", protocol.MaxPayloadBytes)),
		"nest deeper than the limit":        raw("b", "move", strings.Repeat("[", 100)+strings.Repeat("]", 100)),
		"cannot be written as JSON":         protocol.Call("b", "move", func() {}),
		"agent is missing":                  {Op: "move"},
		"has 65 bytes, and the limit is 64": raw(strings.Repeat("b", 65), "move", `{}`),
	} {
		_, err := env.Client().Commit(ctx, "t", a.Move(-30), bad)
		Fails(t, err, protocol.ErrInvalid, want)
	}
	Equal(t, "operations run", a.Runs("move"), 0)
	// The id is still free.
	(<-transfer(t, env, protocol.Options{}, a, b)).Is(t, protocol.Committed)
}

func TestArgumentOfTheWrongTypeIsARefusal(t *testing.T) {
	env, a, _ := twoBanks(t)
	got := Got(env.Client().Commit(Context(t), "t", a.Move(-30), raw("b", "move", `{"account": 1, "amount": 0.5}`)))
	Fails(t, got.Err, protocol.ErrRolledBack, "amount")
	got.RolledBack(t, protocol.ReasonBadArguments)
	a.Settles(0)
}

func TestIDGivesItsFirstResultAndRefusesOtherContent(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx := Context(t)
	reached, release := b.Hold("move")
	first := transfer(t, env, protocol.Options{}, a, b)
	Reaches(t, reached)
	concurrent := transfer(t, env, protocol.Options{}, a, b)
	check := func() {
		t.Helper()
		_, err := env.Client().Commit(ctx, "t", a.Move(-31), b.Move(31))
		Fails(t, err, protocol.ErrIDReused, `"t"`, "other content")
	}
	check()
	release()
	attempt := (<-first).Is(t, protocol.Committed).Attempt
	Equal(t, "the concurrent caller's attempt", (<-concurrent).Is(t, protocol.Committed).Attempt, attempt)

	env.Coordinator().Restart()
	check()
	respelled := raw("a", "move", "{ \"amount\" : -30,\n\"\\u0061ccount\": 1 }")
	restarted := Got(env.Client().Commit(ctx, "t", respelled, b.Move(30))).Is(t, protocol.Committed)
	Equal(t, "the attempt after a restart", restarted.Attempt, attempt)
	a.Settles(-30)
}

func TestRefusalIsTheResultOfItsID(t *testing.T) {
	env, a, b := twoBanks(t)
	ctx := Context(t)
	Got(env.Client().Commit(ctx, "t", a.Move(-1500), b.Move(1500))).RolledBack(t, protocol.ReasonRefused)
	Got(env.Client().Commit(ctx, "", a.Move(1000))).Is(t, protocol.Committed)
	Got(env.Client().Commit(ctx, "t", a.Move(-1500), b.Move(1500))).RolledBack(t, protocol.ReasonRefused)
	a.Settles(1000)
}

func TestAnyTextIsAnID(t *testing.T) {
	env, a, b := banksOn(t, Postgres, MariaDB)
	ids := []string{"a.b.> *", "'; DROP TABLE accounts; --", "line\r\nbreak\x00", "<script>é☃", strings.Repeat("é", protocol.MaxIDBytes/2)}
	for _, id := range ids {
		Got(env.Client().Commit(Context(t), id, a.Move(-1), b.Move(1))).Is(t, protocol.Committed)
		Equal(t, "the id that was looked up", env.Finished(id).ID, id)
	}
	_, err := env.Client().Commit(Context(t), strings.Repeat("x", protocol.MaxIDBytes+1), a.Move(-1))
	Fails(t, err, protocol.ErrInvalid, "the limit is 200")
	b.Settles(int64(len(ids)))
}

func TestUnreadableRecordIsSetAsideAndItsNeighboursAreServed(t *testing.T) {
	env, a, b := twoBanks(t)
	tap := NewTap(t, env)
	version := nats.Header{"Syncpoint-Version": {"1"}}
	for _, subject := range []string{subjects.Default.ToAgent("b", ""), subjects.Default.FromAgent("b", 0)} {
		for _, msg := range []*nats.Msg{
			{Data: []byte("no header")},
			{Header: nats.Header{"Syncpoint-Version": {"99"}}, Data: []byte("{}")},
			{Header: version, Data: []byte("{\"kind\":\n\xff\xfe\n[1]")},
			{Header: version, Data: []byte(`{"kind":"commit","journal":"0123456789abcdef","attempt":"'; COMMIT; --","branch":"0"}`)},
		} {
			msg.Subject = subject
			Succeeds(t, env.Conn().PublishMsg(msg))
		}
	}
	(<-transfer(t, env, protocol.Options{}, a, b)).Is(t, protocol.Committed)
	env.Eventually("all twelve are set aside, and the coordinator's six reported", func() bool {
		return len(tap.Messages(subjects.Default.Unreadable("b"))) == 12 && tap.Notices(protocol.NoticeUnreadable) == 6
	})
}

func TestUnreadableRequestIsAnswered(t *testing.T) {
	env, _, _ := twoBanks(t)
	for request, want := range map[string]string{
		`{`:                             "not valid JSON",
		`{"version":2,"verb":"info"}`:   "version 2",
		`{"version":1,"verb":"dance"}`:  "unknown verb",
		`{"version":1,"verb":"force"}`:  "operator's verb",
		`{"version":1,"verb":"submit"}`: "needs a transaction",
	} {
		msg, err := env.Conn().RequestWithContext(Context(t), subjects.Default.Request(0), []byte(request))
		Succeeds(t, err)
		var response protocol.Response
		Succeeds(t, json.Unmarshal(msg.Data, &response))
		Fails(t, response.Error, protocol.ErrInvalid, want)
	}
}

func TestCallWithoutACoordinatorIsUnavailableNotUnknown(t *testing.T) {
	env, a, _ := twoBanks(t)
	client, err := coordinator.NewClient(env.Conn(), coordinator.ClientConfig{Namespace: "elsewhere"})
	Succeeds(t, err)
	defer client.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	_, err = client.Commit(ctx, "t", a.Move(1))
	Fails(t, err, protocol.ErrUnavailable, `namespace "elsewhere"`)
}

func TestListPagesThroughAllShardsNewestFirst(t *testing.T) {
	t.Parallel()
	env := NewUntraced(t, coordinator.Config{Shards: 3})
	a, b := New(t, env, "a"), New(t, env, "b")
	ctx := Context(t)
	var refused []string
	for i := range 25 {
		id := fmt.Sprint("t", i)
		if i%5 == 0 {
			Got(env.Client().Commit(ctx, id, b.Move(-5000))).Is(t, protocol.RolledBack)
			refused = append(refused, id)
		} else {
			Got(env.Client().Commit(ctx, id, a.Move(1))).Is(t, protocol.Committed)
		}
	}
	reached, _ := b.Hold("move")
	Submit(t, env, "open", protocol.Options{}, b.Move(1))
	Reaches(t, reached)
	list := func(filter protocol.Filter) (ids, attempts []string) {
		filter.Limit = 4
		for result, err := range env.Client().All(ctx, filter) {
			Succeeds(t, err)
			ids, attempts = append(ids, result.ID), append(attempts, result.Attempt)
		}
		slices.Sort(ids)
		slices.Reverse(attempts)
		return ids, attempts
	}
	ids, attempts := list(protocol.Filter{})
	Equal(t, "results", len(slices.Compact(ids)), 26)
	Equal(t, "newest first", slices.IsSorted(attempts), true)
	slices.Sort(refused)
	ids, _ = list(protocol.Filter{Outcome: protocol.RolledBack})
	Equal(t, "rolled back", fmt.Sprint(ids), fmt.Sprint(refused))
	ids, _ = list(protocol.Filter{Agent: "b"})
	Equal(t, "results with b", len(ids), 6)
	ids, _ = list(protocol.Filter{Unfinished: true})
	Equal(t, "unfinished", fmt.Sprint(ids), "[open]")
}
