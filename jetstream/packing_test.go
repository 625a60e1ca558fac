package jetstream_test

import (
	"bytes"
	"crypto/rand"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/internal/embedded/natsserver"
	"github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

func openJournal(t *testing.T) (*jetstream.Journal, *nats.Conn) {
	t.Helper()
	server, err := natsserver.Start(natsserver.Config{Dir: t.TempDir(), Listen: "127.0.0.1:0"})
	banktest.Succeeds(t, err)
	t.Cleanup(server.Stop)
	conn, err := nats.Connect(server.ClientURL())
	banktest.Succeeds(t, err)
	t.Cleanup(conn.Close)
	link, err := jetstream.New(conn, subjects.Default, slog.New(slog.DiscardHandler))
	banktest.Succeeds(t, err)
	journal, err := link.OpenJournal(t.Context(), 0, jetstream.Storage{})
	banktest.Succeeds(t, err)
	return journal, conn
}

const barrier = `{"kind":"barrier"}` + "\n"

func TestLongFramesTakeLessRoomAndAllComeBackWhole(t *testing.T) {
	journal, _ := openJournal(t)
	noise := make([]byte, jetstream.MaxJournalFrameBytes)
	_, _ = rand.Read(noise)
	longest := bytes.Repeat([]byte(barrier), jetstream.MaxJournalFrameBytes/len(barrier))
	frames := [][]byte{longest, []byte(barrier), noise, longest[:len(longest)/2]}
	for i, entries := range frames {
		banktest.Succeeds(t, journal.Append(t.Context(), jetstream.JournalFrame{Sequence: uint64(i + 1), Epoch: "e", Entries: entries}))
	}
	read := 0
	banktest.Succeeds(t, journal.Follow(1).ReadTo(t.Context(), uint64(len(frames)), func(frame jetstream.JournalFrame) error {
		if !bytes.Equal(frame.Entries, frames[read]) {
			t.Errorf("frame %d has changed", frame.Sequence)
		}
		read++
		return nil
	}))
	if stored, err := journal.Bytes(t.Context()); err != nil || read != len(frames) || stored > uint64(len(noise)+len(longest)/10) {
		t.Errorf("%d frames were read, and take %d bytes; the error is %v", read, stored, err)
	}
}

func TestStoredEncodingsAreReadOrRefusedByName(t *testing.T) {
	journal, conn := openJournal(t)
	// A block of S2: the length, one literal, and one copy of it.
	const twoBarriers = "\x26\x48" + barrier + "\x4a\x13\x00"
	for i, c := range []struct{ encoding, data, refusal string }{
		{"s2", twoBarriers, ""},
		{"s2", twoBarriers[:10], "corrupt"},
		{"s2", "\xff\xff\xff\xff\x07", "the limit is"},
		{"zstd", twoBarriers, `the encoding "zstd"`},
	} {
		_, err := conn.RequestMsgWithContext(t.Context(), &nats.Msg{
			Subject: subjects.Default.Journal(0), Data: []byte(c.data),
			Header: nats.Header{"Syncpoint-Version": {"1"}, "Syncpoint-Checkpoint": {"1"}, "Syncpoint-Encoding": {c.encoding}},
		})
		banktest.Succeeds(t, err)
		frame, err := journal.Get(t.Context(), uint64(i+1))
		if c.refusal == "" && (err != nil || string(frame.Entries) != barrier+barrier) {
			t.Errorf("got %q and %v, want two entries", frame.Entries, err)
		}
		if c.refusal != "" && (!errors.Is(err, jetstream.ErrIncompatible) || !strings.Contains(err.Error(), c.refusal)) {
			t.Errorf("got %v, want a refusal with %q", err, c.refusal)
		}
	}
}
