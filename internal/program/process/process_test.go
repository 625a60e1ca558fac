package process

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/protocol"
)

func TestEachErrorHasItsExitStatus(t *testing.T) {
	for want, errs := range [][]error{
		{nil, WithStatus(ExitDamage, nil)},
		{protocol.ErrRolledBack, protocol.ErrCompensated},
		{protocol.ErrInvalid, protocol.ErrNotFound, protocol.ErrIDReused, errors.New("bad flag")},
		{protocol.ErrUnknown, protocol.ErrUnavailable, fmt.Errorf("wrapped: %w", WithStatus(ExitUnknown, protocol.ErrInvalid))},
		{protocol.ErrDamaged, errors.Join(protocol.ErrRolledBack, protocol.ErrDamaged)},
	} {
		for _, err := range errs {
			if got := ExitStatus(err); got != want {
				t.Errorf("%v: got %d, want %d", err, got, want)
			}
		}
	}
}

func TestCredentialsAreHiddenInEveryFormOfURL(t *testing.T) {
	for urls, want := range map[string]string{
		"nats://a:1,b:2":                        "nats://a:1,b:2",
		"nats://u:secret@a:1, tls://secret@b:2": "nats://***@a:1, tls://***@b:2",
		"u:secret@a:1":                          "***@a:1",
		"nats://u:se,c@r/et@a:1":                "nats://***@a:1",
	} {
		if got := RedactURLs(urls); got != want {
			t.Errorf("%s: got %s", urls, got)
		}
	}
}

func TestAMalformedURLIsRefusedWithoutItsPassword(t *testing.T) {
	_, err := Connect("nats://ann:hunter%zz@127.0.0.1:port", "test", slog.New(slog.DiscardHandler))
	if err == nil || strings.Contains(err.Error(), "hunter") || !strings.Contains(err.Error(), "not a NATS URL") {
		t.Errorf("got %v", err)
	}
}
