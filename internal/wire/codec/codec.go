// Package codec is the JSON of the hot path: frames, journal entries, requests.
// It reads and writes the same values as encoding/json, faster, and without escaping
// HTML, so that a payload is no larger on the wire than it was when it was checked.
//
// BenchmarkSpeedTricks measures what the library gains, and a fuzz test holds it to encoding/json.
package codec

import (
	"bytes"
	"sync"

	json "github.com/goccy/go-json"
)

// Encode writes the value on one line, without a line break.
func Encode[T any](value *T) ([]byte, error) {
	line, err := AppendLine(nil, value)
	return bytes.TrimSuffix(line, []byte("\n")), err
}

// appender is an encoder that writes to the end of any text.
type appender struct {
	encoder *json.Encoder
	text    []byte
}

func (a *appender) Write(line []byte) (int, error) {
	a.text = append(a.text, line...)
	return len(line), nil
}

var appenders = sync.Pool{New: func() any {
	a := &appender{}
	a.encoder = json.NewEncoder(a)
	a.encoder.SetEscapeHTML(false)
	return a
}}

// AppendLine appends the value and a line break to text. After an error it returns text unchanged.
func AppendLine[T any](text []byte, value *T) ([]byte, error) {
	a := appenders.Get().(*appender) //nolint:forcetypeassert // The pool has nothing else.
	a.text = text
	err := a.encoder.Encode(value)
	text, a.text = a.text, nil
	appenders.Put(a)
	return text, err
}

// Decode reads one value. The value keeps no reference to data.
func Decode[T any](data []byte, value *T) error { return json.Unmarshal(data, value) }
