package protocol

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"
)

// Labels are key-value pairs by which a transaction can be found, such as customer=c-42. The zero value has no
// labels. Unlike a map, a Labels value is immutable and comparable.
type Labels struct {
	// object is JSON with sorted keys.
	object string
	// invalidUTF8 says that a key or value was not valid UTF-8. Encoding it as JSON would silently change it.
	invalidUTF8 bool
}

// LabelsOf returns the pairs of a map as Labels.
func LabelsOf(pairs map[string]string) (l Labels) {
	for key, value := range pairs {
		l.invalidUTF8 = l.invalidUTF8 || !utf8.ValidString(key) || !utf8.ValidString(value)
	}
	if object, err := json.Marshal(pairs); err == nil && len(pairs) > 0 {
		l.object = string(object)
	}
	return l
}

// Map returns a copy of the pairs.
func (l Labels) Map() map[string]string {
	if l.object == "" {
		return nil
	}
	var pairs map[string]string
	_ = json.Unmarshal([]byte(l.object), &pairs)
	return pairs
}

// Pairs returns the labels as sorted key=value strings.
func (l Labels) Pairs() (pairs []string) {
	for key, value := range l.Map() {
		pairs = append(pairs, key+"="+value)
	}
	slices.Sort(pairs)
	return pairs
}

// MarshalJSON implements json.Marshaler.
func (l Labels) MarshalJSON() ([]byte, error) { return []byte(cmp.Or(l.object, "{}")), nil }

// UnmarshalJSON implements json.Unmarshaler.
func (l *Labels) UnmarshalJSON(object []byte) error {
	var pairs map[string]string
	if json.Unmarshal(object, &pairs) != nil {
		return errors.New("labels are an object whose values are texts")
	}
	*l = LabelsOf(pairs)
	return nil
}

func (l Labels) validate() error {
	pairs := l.Map()
	if len(pairs) > MaxLabels || l.invalidUTF8 {
		return fmt.Errorf("there are at most %d labels, in valid UTF-8", MaxLabels)
	}
	for _, key := range slices.Sorted(maps.Keys(pairs)) {
		if key == "" || len(key) > MaxNameBytes || strings.Contains(key, "=") {
			return fmt.Errorf("the key of a label has 1 to %d bytes and no '=', unlike %.80q", MaxNameBytes, key)
		}
		if err := checkText(fmt.Sprintf("label %q", key), pairs[key], MaxIDBytes); err != nil {
			return err
		}
	}
	return nil
}
