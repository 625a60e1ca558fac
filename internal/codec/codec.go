// Package codec is the JSON of the hot path: frames, journal entries, requests.
// It reads and writes the same text as encoding/json, faster, and without escaping
// HTML, so that a payload is no larger on the wire than it was when it was checked.
package codec

import (
	"bytes"

	json "github.com/goccy/go-json"
)

// Encode writes the value on one line, without a line break.
func Encode[T any](value *T) ([]byte, error) {
	return json.MarshalWithOption(value, json.DisableHTMLEscape())
}

// AppendLine adds the value and a line break to text. After an error it gives text as it was.
func AppendLine[T any](text []byte, value *T) ([]byte, error) {
	buffer := bytes.NewBuffer(text)
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return buffer.Bytes(), err
}

// Decode reads one value. The value keeps no reference to data.
func Decode[T any](data []byte, value *T) error { return json.Unmarshal(data, value) }
