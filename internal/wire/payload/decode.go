package payload

import (
	"bytes"
	"encoding/json"
	"reflect"
)

// DecoderFor returns a function that decodes JSON into a T. A number that is decoded into an interface keeps its
// digits, because a float64 would round large amounts. Types without interfaces skip the cost of that.
func DecoderFor[T any]() func(text json.RawMessage, into *T) error {
	typed := !hasInterface(reflect.TypeFor[T](), map[reflect.Type]bool{})
	return func(text json.RawMessage, into *T) error {
		switch {
		case len(text) == 0:
			return nil
		case typed:
			return json.Unmarshal(text, into)
		}
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.UseNumber()
		return decoder.Decode(into)
	}
}

func hasInterface(t reflect.Type, seen map[reflect.Type]bool) bool {
	if seen[t] {
		return false
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return hasInterface(t.Elem(), seen)
	case reflect.Struct:
		for field := range t.Fields() {
			if hasInterface(field.Type, seen) {
				return true
			}
		}
	}
	return t.Kind() == reflect.Interface
}
