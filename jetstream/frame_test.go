package jetstream_test

import (
	"encoding/json"
	"testing"

	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/protocol"
	"github.com/syncpoint-go/syncpoint/subjects"
)

const vote = `{"kind":"vote","journal":"0123456789abcdef","attempt":"01900000-0000-7000-8000-000000000000",` +
	`"branch":"0","vote":"yes","results":[{"a":1}]}`

func TestFrameKeepsTheRecordsAroundOneThatIsUnreadable(t *testing.T) {
	rejected := 0
	records := jetstream.ParseFrame("1", []byte(vote+"\r\n\n{\n"+vote), func([]byte, error) { rejected++ })
	if len(records) != 2 || rejected != 1 || records[1].Vote != protocol.VoteYes {
		t.Errorf("got %+v and %d rejected, want two votes and one rejected", records, rejected)
	}
}

func FuzzParseFrame(f *testing.F) {
	f.Add([]byte(vote + "\n" + vote))
	f.Add([]byte(`{"kind":"watermark","journal":"0123456789abcdef","attempt":"01900000-0000-7000-8000-000000000000","replica":"a.b"}`))
	f.Fuzz(func(t *testing.T, frame []byte) {
		for _, r := range jetstream.ParseFrame("1", frame, func([]byte, error) {}) {
			if !r.Kind.Known() || (r.Replica != "" && subjects.CheckName("replica", r.Replica) != nil) {
				t.Fatalf("accepted %+v", r)
			}
			// What is accepted may go into the journal, which must stay readable.
			if _, err := json.Marshal(r.Results); err != nil {
				t.Fatalf("accepted results that are not JSON: %v", err)
			}
		}
	})
}
