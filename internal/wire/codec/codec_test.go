package codec_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
)

type value struct {
	Plain, Escaped string
	Raw            json.RawMessage
}

func TestADecodedValueOutlivesItsInput(t *testing.T) {
	for _, plain := range []string{"short", strings.Repeat("long", 500)} {
		data := []byte(`{"Plain":"` + plain + `","Escaped":"a\nb","Raw":[1]}`)
		var got, other value
		if err := codec.Decode(data, &got); err != nil {
			t.Fatal(err)
		}
		clear(data)
		if err := codec.Decode([]byte(`{"Plain":"other","Escaped":"c\td","Raw":[2]}`), &other); err != nil {
			t.Fatal(err)
		}
		if got.Plain != plain || got.Escaped != "a\nb" || string(got.Raw) != "[1]" {
			t.Errorf("the value became %.80q", got)
		}
	}
}

func TestAFailedLineLeavesTheTextAndTheNextLineWhole(t *testing.T) {
	text, err := codec.AppendLine([]byte("first\n"), &value{Raw: json.RawMessage("{")})
	if err == nil {
		t.Error("a broken raw value was written")
	}
	text, err = codec.AppendLine(text, &value{Plain: "<b>"})
	if want := "first\n" + `{"Plain":"<b>","Escaped":"","Raw":null}` + "\n"; err != nil || string(text) != want {
		t.Errorf("got %q and %v, want %q", text, err, want)
	}
}
