package doctor

import (
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/wire/natsmonitor"
	"github.com/syncpoint-go/syncpoint/jetstream"
)

// A real cluster that lists its streams has a majority, so it elects a leader too soon to be caught.
func TestAStreamWithoutALeaderIsAFailure(t *testing.T) {
	e := exam{Report: &Report{}}
	e.checkReplicas([]jetstream.StreamStatus{{Name: "journal", Replicas: 3, Leaderless: true}}, []natsmonitor.Server{{ClusterSize: 5}})
	if len(e.Findings) != 1 || e.Findings[0].Level != Fail || !strings.Contains(e.Findings[0].Message, "journal") {
		t.Errorf("got %+v", e.Findings)
	}
}
