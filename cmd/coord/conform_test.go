package main

import (
	"testing"

	"github.com/syncpoint-go/syncpoint/coordinator"
)

func TestConformRefusesBadUsageAndALiveDeployment(t *testing.T) {
	t.Parallel()
	start(t, nil, "conform").exits(2, `"agent" not set`)
	start(t, nil, "conform", "--agent", "a.b").exits(2, `"a.b"`)
	start(t, nil, "conform", "--agent", "counter", "--answer-timeout", "0").exits(2, "above zero")
	b := newBanks(t, coordinator.Config{})
	b.coord("", "conform", "--agent", "a", "--namespace", "syncpoint").exits(2, "would disturb real work")
}
