package banktest

import (
	"encoding/json"
	"testing"

	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
	"github.com/syncpoint-go/syncpoint/testenv"
)

// RaiseAlarm says what an agent says after the store was restored from an older copy. It gives the first shard's alarm.
func RaiseAlarm(t testing.TB, env *testenv.Env) string {
	t.Helper()
	shards, err := env.Client().Status(t.Context())
	Succeeds(t, err)
	announcement, err := json.Marshal(protocol.Announcement{
		Version: protocol.Version, Replica: "0199c82c-c000-7001-8f3a-5d1e7c9b2a64", Declaration: protocol.Declaration{Name: "witness"},
		Seen: []protocol.Sighting{{Journal: shards[0].Journal, Position: protocol.Position{Epoch: "lost", Sequence: 1 << 20}}},
	})
	Succeeds(t, err)
	Succeeds(t, env.Conn().Publish(subjects.Default.Announce("witness"), announcement))
	env.Eventually("the alarm is raised", func() bool {
		shards, err = env.Client().Status(t.Context())
		return err == nil && shards[0].Alarm != ""
	})
	return shards[0].Alarm
}
