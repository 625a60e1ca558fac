// Package codec is the JSON of the hot path: frames, journal entries, requests.
// It reads and writes the same text as encoding/json, faster, and without escaping
// HTML, so that a payload is no larger on the wire than it was when it was checked.
package codec

import json "github.com/goccy/go-json"

// Encode writes the value on one line, without a line break.
func Encode[T any](value *T) ([]byte, error) {
	return json.MarshalWithOption(value, json.DisableHTMLEscape())
}

// Decode reads one value. The value keeps no reference to data.
func Decode[T any](data []byte, value *T) error { return json.Unmarshal(data, value) }
