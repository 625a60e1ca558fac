package engine_test

import (
	"bytes"
	"testing"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/coord/engine/kernel"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
)

type emptyArchive struct{}

func (emptyArchive) ByID(string) (kernel.Pointer, bool)      { return kernel.Pointer{}, false }
func (emptyArchive) ByAttempt(string) (kernel.Pointer, bool) { return kernel.Pointer{}, false }

// FuzzEngine feeds an owner a script whose lines are requests or records. Whatever the lines are, the owner must not
// panic, and a successor must be able to replay the journal and lead.
func FuzzEngine(f *testing.F) {
	// The names of attempts follow from the clock and the epoch, so the seeds can name the first attempt, as "@".
	const key = `"journal":"0123456789abcdef","attempt":"@"`
	for _, script := range []string{
		`{"verb":"submit","transaction":{"id":"t","branches":[{"agent":"a","op":"op"}],"last_agent":"none","publish":[{"subject":"s"}]}}
		{"kind":"vote",` + key + `,"branch":"0","vote":"yes","results":[1]}
		{"kind":"resync",` + key + `,"branch":"0","forced":{"outcome":"rolled_back"}}
		{"kind":"ack",` + key + `,"branch":"0","outcome":"rolled_back"}
		{"verb":"forget","id":"t"}`,
		`{"verb":"begin","ref":"r","transaction":{"id":"t"},"managed":true,"job":{"name":"j","run":"1"}}
		{"verb":"call","attempt":"@","sequence":1,"call":{"agent":"a","op":"op"}}
		{"kind":"return",` + key + `,"branch":"0","session":"s","done":1,"results":[1]}
		{"verb":"begin","ref":"s","transaction":{"id":"t"},"superior":{"attempt":"@","agent":"a"}}
		{"verb":"idle","id":"t"}
		{"verb":"prepare","id":"t"}
		{"verb":"job_commits","job":{"name":"j","run":"1"},"job_op":{"fence":true}}
		{"verb":"force","id":"t","outcome":"committed"}`,
		`{"verb":"submit","transaction":{"id":"s","steps":[{"name":"x","agent":"a","op":"op"},` +
			`{"pivot":true,"branches":[{"agent":"a","op":"op","args":{"v":{"$from":"x.0"}}}]}]}}
		{"kind":"ack",` + key + `,"branch":"s0","answers":"step","outcome":"committed","later":true}
		{"verb":"answer","token":"0_@_s0","value":[1]}
		{"verb":"cancel","id":"s"}
		{"verb":"retry","id":"s","step":"x"}`,
		`{"verb":"job_open","ref":"r","job":{"name":"j"}}
		{"verb":"submit","ref":"r","resolver":"a","transaction":{"id":"t","publish":[{"subject":"s"}]},` +
			`"job":{"name":"j","run":"@","on_end":"commit"}}
		{"verb":"job_end","job":{"name":"j","run":"@"}}`,
	} {
		f.Add([]byte(script))
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
		owner, successor := engine.New(kernel.Config{}, emptyArchive{}), engine.New(kernel.Config{}, emptyArchive{})
		lead := func(e *engine.Engine, epoch string, readers ...*engine.Engine) {
			claim := e.Claim("0123456789abcdef", epoch)
			for _, reader := range readers {
				_ = reader.Replay(claim, 1)
			}
			operations := map[string]protocol.Operation{"op": {Compensable: true}}
			e.SetAgent(now, protocol.Declaration{Name: "a", CanPrepare: true, Operations: operations}, []string{"r"})
			e.Lead(now)
			e.Heard(now, "a")
			e.Tick(now)
		}
		lead(owner, "first", owner, successor)
		attempt := []byte("01b8dac5-b400-7001-a793-7b64b8caa58f")
		for line := range bytes.Lines(bytes.ReplaceAll(script, []byte("@"), attempt)) {
			var request protocol.Request
			if codec.Decode(line, &request) == nil && request.Verb != "" {
				owner.Request(now, &request, "reply")
			}
			for _, record := range jetstream.ParseFrame("1", line, func([]byte, error) {}) {
				owner.Receive(now, "a", &record)
			}
			now = now.Add(time.Second)
			owner.Tick(now)
			for entries := owner.Take().Entries; len(entries) > 0; entries = owner.Take().Entries {
				for _, entry := range entries {
					var stored format.Entry
					text, err := codec.Encode(entry)
					if err != nil || codec.Decode(text, &stored) != nil || successor.Replay(&stored, 2) != nil {
						t.Fatalf("an entry cannot be read back: %v: %s", err, text)
					}
				}
				owner.Durable(now, append([]*format.Entry{}, entries...), 2)
			}
		}
		lead(successor, "second", successor)
		successor.Tick(now.Add(time.Hour))
	})
}
