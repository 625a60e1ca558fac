package codec_test

import (
	"bytes"
	"encoding/json"
	"os"
	"reflect"
	"testing"

	"github.com/syncpoint-go/syncpoint/internal/coord/engine/format"
	"github.com/syncpoint-go/syncpoint/internal/wire/codec"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// FuzzCodecAgreesWithTheStandardLibrary reads any input as each type that comes from the network, and writes it again.
func FuzzCodecAgreesWithTheStandardLibrary(f *testing.F) {
	recorded, err := os.ReadFile("../../../test/release/testdata/store-1/wire.jsonl")
	if err != nil {
		f.Fatal(err)
	}
	for line := range bytes.Lines(recorded) {
		_, message, _ := bytes.Cut(bytes.TrimSuffix(line, []byte("}\n")), []byte(`"message":`))
		f.Add(message)
	}
	for _, odd := range []string{
		`{"id":"\ud800\u0000\u00e9\/<\u2028"}`, "{\"id\":\"\xff\"}", "{\"id\":\"a\tb\"}",
		`{"ID":"a","\u0069d":"b","Kind":"x"}`, `{"shard":1.0}`, `{"shard":01}`,
		`{"shard":9223372036854775808}`, `{"results":[ 1e999 ,{"a" : "<"},null]}`, `{"results":[tru]}`,
		`{"other":[1,,2]}`, `{"id":"a"}x`, "{\"id\":\"a\"}\x00",
		`{"calls":[{"op":"a"}],"calls":[{}]}`, `{"reason":{"code":"a"},"reason":null}`, `{"ſhard":1}`,
		`{"transaction":{"publish":[{"bytes":"YQ\n==","header":{"a":[]}}]}}`,
		`{"kind":"tx","tx":{"id":"a","started":"2030-01-01T00:00:00Z",` +
			`"branches":[{"agent":"a","results":[1]}],"options":{"timeout":"1s"}}}`,
	} {
		f.Add([]byte(odd))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		compare[protocol.Record](t, data)
		compare[protocol.Request](t, data)
		compare[protocol.Response](t, data)
		compare[format.Entry](t, data)
	})
}

func compare[T any](t *testing.T, data []byte) {
	var got, want, gotBack, wantBack T
	gotErr, wantErr := codec.Decode(bytes.Clone(data), &got), json.Unmarshal(data, &want)
	if (gotErr == nil) != (wantErr == nil) || (gotErr == nil && !reflect.DeepEqual(got, want)) {
		t.Fatalf("%q as %T:\n got %+v, %v\nwant %+v, %v", data, got, got, gotErr, want, wantErr)
	}
	if gotErr != nil {
		return
	}
	var standard bytes.Buffer
	encoder := json.NewEncoder(&standard)
	encoder.SetEscapeHTML(false)
	line, gotErr := codec.Encode(&got)
	if wantErr = encoder.Encode(&want); gotErr == nil && wantErr == nil {
		gotErr, wantErr = json.Unmarshal(line, &gotBack), json.Unmarshal(standard.Bytes(), &wantBack)
	}
	if (gotErr == nil) != (wantErr == nil) || !reflect.DeepEqual(gotBack, wantBack) {
		t.Fatalf("%q as %T is written as\n%s (%v), want\n%s (%v)", data, got, line, gotErr, &standard, wantErr)
	}
}
