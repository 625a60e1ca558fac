package sqlstore_test

import (
	"strings"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource/resourcetest"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestKeysThatCouldNotBeStoredOrQuotedAreRefused(t *testing.T) {
	if err := sqlstore.CheckKey(resourcetest.Key(1)); err != nil {
		t.Fatal(err)
	}
	for name, spoil := range map[string]func(*protocol.BranchKey){
		"a quote":        func(k *protocol.BranchKey) { k.Branch = "0'0" },
		"a separator":    func(k *protocol.BranchKey) { k.Branch = "0:0" },
		"a long branch":  func(k *protocol.BranchKey) { k.Branch = strings.Repeat("0", 21) },
		"no journal":     func(k *protocol.BranchKey) { k.Journal = "" },
		"a large shard":  func(k *protocol.BranchKey) { k.Shard = 256 },
		"upper case":     func(k *protocol.BranchKey) { k.Attempt = "A" + k.Attempt[1:] },
		"a long attempt": func(k *protocol.BranchKey) { k.Attempt += "0" },
	} {
		key := resourcetest.Key(1)
		spoil(&key)
		if sqlstore.CheckKey(key) == nil {
			t.Errorf("a key with %s was accepted", name)
		}
	}
}

func TestWaitsRoundUpAndAreNeverZero(t *testing.T) {
	for wait, want := range map[time.Duration]int64{-time.Hour: 1, 0: 1, 1: 1, time.Second: 1, time.Second + 1: 2, time.Hour: 60} {
		if got := sqlstore.RoundUp(wait, time.Second, 60); got != want {
			t.Errorf("%s is %d seconds, want %d", wait, got, want)
		}
	}
}
