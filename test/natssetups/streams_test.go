package natssetups_test

import (
	"strings"
	"testing"

	natsjs "github.com/nats-io/nats.go/jetstream"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/coordinator"
	"github.com/syncpoint-go/syncpoint/internal/command/doctor"
	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/internal/testkit/doctortest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/testenv"
)

func TestStreamThatWouldNotAcknowledgeIsRefusedBeforeAnyWork(t *testing.T) {
	t.Parallel()
	env, ctx := testenv.New(t), Context(t)
	bank, js := New(t, env, "bank"), jetStream(t, env.URL())
	seal := func(stream natsjs.Stream) {
		config := stream.CachedInfo().Config
		config.Sealed = true
		_, err := js.UpdateStream(ctx, config)
		Succeeds(t, err)
	}
	makeStream(t, js, natsjs.StreamConfig{Name: "silent", NoAck: true})
	makeStream(t, js, natsjs.StreamConfig{Name: "counts", AllowMsgCounter: true})
	makeStream(t, js, natsjs.StreamConfig{Name: "copy", Mirror: &natsjs.StreamSource{Name: "silent"}})
	seal(makeStream(t, js, natsjs.StreamConfig{Name: "closed"}))
	for subject, cause := range map[string]string{
		"silent": "no_ack", "closed": "sealed", "counts": "allow_msg_counter", "copy": "no stream",
	} {
		messages := []protocol.Message{protocol.NewMessage(subject, 1)}
		_, err := env.Client().Submit(ctx, protocol.Transaction{Branches: []protocol.Branch{bank.Move(1)}, Publish: messages})
		Fails(t, err, protocol.ErrInvalid, cause)
		_, err = env.Client().Submit(ctx, protocol.Transaction{Steps: []protocol.Step{bank.Move(1).As("pay")}, Publish: messages})
		Fails(t, err, protocol.ErrInvalid, cause)
		// A job's notice needs no stream.
		if subject != "copy" {
			options := protocol.JobOptions{Notify: protocol.NotifyObject{Subject: subject}}
			_, err = env.Client().OpenJob(ctx, subject, coordinator.JobConfig{JobOptions: options})
			Fails(t, err, protocol.ErrInvalid, cause)
		}
	}
	Equal(t, "runs", bank.Runs("move"), 0)

	_, err := js.CreateKeyValue(ctx, natsjs.KeyValueConfig{Bucket: "restart"})
	Succeeds(t, err)
	bucket, err := js.Stream(ctx, "KV_restart")
	Succeeds(t, err)
	seal(bucket)
	inBucket := protocol.JobOptions{Notify: protocol.NotifyObject{Bucket: "restart", Key: "job"}}
	_, err = env.Client().OpenJob(ctx, "job", coordinator.JobConfig{JobOptions: inBucket})
	Fails(t, err, protocol.ErrInvalid, "sealed")
}

func TestStreamThatLosesItsAcknowledgementsMidwayIsNamedAndThenGetsTheMessage(t *testing.T) {
	t.Parallel()
	env, ctx := testenv.New(t), Context(t)
	bank, js := New(t, env, "bank"), jetStream(t, env.URL())
	stream := makeStream(t, js, natsjs.StreamConfig{Name: "paid"})
	setNoAck := func(on bool) {
		_, err := js.UpdateStream(ctx, natsjs.StreamConfig{Name: "paid", Subjects: []string{"paid"}, NoAck: on})
		Succeeds(t, err)
	}
	reached, release := bank.Hold("move")
	answer := Go(func() (protocol.Result, error) {
		return env.Client().Submit(ctx, protocol.Transaction{
			ID: "pay", Steps: []protocol.Step{bank.Move(1).As("pay")}, Publish: []protocol.Message{protocol.NewMessage("paid", 1)},
		})
	})
	Reaches(t, reached)
	setNoAck(true)
	release()
	Until(t, env, "pay", "the setting is named", func(r protocol.Result) bool {
		return strings.Contains(r.Steps[len(r.Steps)-1].Error, "no_ack")
	})
	setNoAck(false)
	(<-answer).Is(t, protocol.Completed)
	info, err := stream.Info(ctx)
	Succeeds(t, err)
	Equal(t, "messages", info.State.Msgs, 1)
}

func TestOwnStreamWithUnsafeSettingsIsRefusedAtTheStartAndByTheDoctor(t *testing.T) {
	t.Parallel()
	noAck := func(c *natsjs.StreamConfig) { c.NoAck = true }
	memory := func(c *natsjs.StreamConfig) { c.Storage = natsjs.MemoryStorage }
	for _, c := range []struct {
		config natsjs.StreamConfig
		change func(*natsjs.StreamConfig)
		need   string
	}{
		{journalStream(), noAck, "no_ack"},
		{journalStream(), func(c *natsjs.StreamConfig) { c.Retention = natsjs.InterestPolicy }, "retention"},
		{journalStream(), func(c *natsjs.StreamConfig) { c.PersistMode = natsjs.AsyncPersistMode }, "persist_mode"},
		{journalStream(), func(c *natsjs.StreamConfig) { c.MaxMsgSize = 64 << 10 }, "max_msg_size"},
		{journalStream(), func(c *natsjs.StreamConfig) { c.DenyPurge = true }, "deny_purge"},
		{registryStream(), memory, "file storage"},
		{limited(registryStream(), 0, 10), func(*natsjs.StreamConfig) {}, "discard new"},
		{eventStream(), noAck, "no_ack"},
		{eventStream(), func(c *natsjs.StreamConfig) { c.Retention = natsjs.WorkQueuePolicy }, "retention"},
		{agentStream(), noAck, "no_ack"},
	} {
		t.Run(c.config.Name+" "+c.need, func(t *testing.T) {
			t.Parallel()
			url := startNATS(t, "").ClientURL()
			c.change(&c.config)
			makeStream(t, jetStream(t, url), c.config)
			if c.config.Name == ns.AgentStream("a") {
				testenv.NewAt(t, url, coordinator.Config{})
				untilSays(t, startCounter(t, connect(t, url), "a", agent.Config{}).Ready, c.config.Name, c.need)
			} else {
				Fails(t, newService(t, connect(t, url), coordinator.Config{}).Run(Context(t)), jetstream.ErrIncompatible,
					c.config.Name, c.need)
			}
			doctortest.Want(t, examine(t, doctor.Target{URLs: url}), "streams", doctor.Fail, c.config.Name, c.need)
		})
	}
}
