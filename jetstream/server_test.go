package jetstream_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/jetstream"
)

func ExampleCheckVersion() {
	// A program passes its connection's ConnectedServerVersion.
	fmt.Println(jetstream.CheckVersion("2.10.29"))
	fmt.Println(jetstream.CheckVersion("2.11.0"))
	// Output:
	// the NATS server is version 2.10.29, and Syncpoint needs 2.11 or later
	// <nil>
}

func TestVersionsAreComparedAsNumbers(t *testing.T) {
	for version, serves := range map[string]bool{"1.4.1": false, "2.9.25": false, "2.11.0-RC.1": true, "2.100.0": true, "3.0.0": true} {
		if err := jetstream.CheckVersion(version); (err == nil) != serves {
			t.Errorf("version %s: got %v", version, err)
		}
	}
}

func TestASmallMaxPayloadIsRefusedByName(t *testing.T) {
	if err := jetstream.CheckMaxPayload(1<<20 - 1); err == nil || !strings.Contains(err.Error(), "max_payload") {
		t.Errorf("got %v", err)
	}
	if err := jetstream.CheckMaxPayload(1 << 20); err != nil {
		t.Error(err)
	}
}
