package proctest

import "testing"

// SkipIfShort skips the test under `go test -short`, which starts no server and no other program.
// Every helper that starts one calls it, so that tests need not.
func SkipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("-short starts no server and no other program")
	}
}

// CommandsFor is [BuildCommands] for a test.
func CommandsFor(t testing.TB) Commands {
	t.Helper()
	SkipIfShort(t)
	commands, err := BuildCommands(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return commands
}

// NATSFor is [BuildNATS] for a test.
func NATSFor(t testing.TB) NATS {
	t.Helper()
	SkipIfShort(t)
	nats, err := BuildNATS(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	return nats
}
