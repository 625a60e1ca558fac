package agent

import (
	"cmp"
	"encoding/json"
	"reflect"
	"slices"
	"strings"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// argumentsOf lists the fields that encoding/json would fill.
func argumentsOf(input reflect.Type) protocol.Operation {
	if input.Kind() == reflect.Pointer {
		input = input.Elem()
	}
	if input.Kind() != reflect.Struct || reflect.PointerTo(input).Implements(reflect.TypeFor[json.Unmarshaler]()) {
		return protocol.Operation{}
	}
	declared := protocol.Operation{Closed: true}
	for field := range input.Fields() {
		tag := field.Tag.Get("json")
		name, options, _ := strings.Cut(tag, ",")
		optional := field.Type.Kind() == reflect.Pointer || strings.Contains(options, "omitempty") || strings.Contains(options, "omitzero")
		if field.Anonymous && name == "" && field.Type != input && field.Type != reflect.PointerTo(input) {
			if inner := argumentsOf(field.Type); inner.Closed {
				declared.Optional = append(declared.Optional, inner.Optional...)
				declared = withArguments(declared, optional, inner.Required...)
				continue
			}
		}
		if field.IsExported() && tag != "-" {
			if name == "" {
				name = field.Name
			}
			declared = withArguments(declared, optional, name)
		}
	}
	return declared
}

func withArguments(declared protocol.Operation, optional bool, names ...string) protocol.Operation {
	if optional {
		declared.Optional = append(declared.Optional, names...)
	} else {
		declared.Required = append(declared.Required, names...)
	}
	return declared
}

// maxNested keeps a declaration small, as each heartbeat carries it.
const maxNested = 500

// nestedOf lists the fields within an input's arguments, by their paths. A list or a map adds
// nothing to a path.
func nestedOf(input reflect.Type) (paths []string) {
	var walk func(t reflect.Type, prefix string, above []reflect.Type)
	walk = func(t reflect.Type, prefix string, above []reflect.Type) {
		if slices.Contains(above, t) || len(paths) >= maxNested || reflect.PointerTo(t).Implements(reflect.TypeFor[json.Unmarshaler]()) {
			return
		}
		above = append(above, t)
		switch t.Kind() {
		case reflect.Pointer:
			walk(t.Elem(), prefix, above)
		case reflect.Slice, reflect.Array, reflect.Map:
			walk(t.Elem(), cmp.Or(prefix, "*."), above)
		case reflect.Struct:
			for field := range t.Fields() {
				name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
				switch path := prefix + cmp.Or(name, field.Name); {
				case field.Anonymous && name == "":
					walk(field.Type, prefix, above)
				case field.IsExported() && field.Tag.Get("json") != "-":
					if prefix != "" {
						paths = append(paths, path)
					}
					walk(field.Type, path+".", above)
				}
			}
		}
	}
	walk(input, "", nil)
	return paths
}

// ignores returns a function that reports whether an operation would drop an argument, or a field within an
// argument. It returns nil for an operation that accepts any arguments.
func ignores(declared protocol.Operation, listed bool) func(path string) bool {
	names := slices.Concat(declared.Required, declared.Optional, declared.Nested)
	if len(names) == 0 && !declared.Closed && !listed {
		return nil
	}
	return func(path string) bool {
		if slices.Contains(names, path) {
			return false
		}
		// An argument whose fields are not declared is taken whole.
		return !slices.ContainsFunc(names, func(name string) bool {
			within := func(other string) bool { return strings.HasPrefix(other, name+".") }
			return within(path) && !slices.ContainsFunc(names, within)
		})
	}
}
