package payload

import (
	"bytes"
	"cmp"
	"encoding/json"
	"maps"
	"slices"
)

// Canonical rewrites valid JSON with sorted keys and numbers as they were written.
func Canonical(args json.RawMessage) string {
	text := cmp.Or(string(args), "null")
	if text == "null" || text == "{}" {
		return "{}"
	}
	decoder := json.NewDecoder(bytes.NewReader(args))
	decoder.UseNumber()
	var value any
	if decoder.Decode(&value) != nil {
		return text
	}
	sorted, err := json.Marshal(value)
	if err != nil {
		return text
	}
	return string(sorted)
}

// Equal reports whether two JSON texts have the same value. An empty text equals only another empty text.
func Equal(a, b json.RawMessage) bool {
	inList := func(value json.RawMessage) string { return Canonical(slices.Concat([]byte("["), value, []byte("]"))) }
	return bytes.Equal(a, b) || inList(a) == inList(b)
}

// FirstDifference descends into two objects along the first key under which they differ. It returns the path to
// that difference, and the two values there.
func FirstDifference(a, b json.RawMessage) (path []string, inA, inB json.RawMessage) {
	var left, right map[string]json.RawMessage
	if json.Unmarshal(a, &left) == nil && json.Unmarshal(b, &right) == nil {
		for _, key := range slices.Concat(slices.Sorted(maps.Keys(left)), slices.Sorted(maps.Keys(right))) {
			if !Equal(left[key], right[key]) {
				path, inA, inB = FirstDifference(left[key], right[key])
				return append([]string{key}, path...), inA, inB
			}
		}
	}
	return nil, a, b
}
