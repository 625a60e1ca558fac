package payload

import (
	"encoding/json"
	"slices"
	"strings"
)

// Hidden stands in for an argument that is never shown.
const Hidden = `"(hidden)"`

// Hide returns the arguments without the values at the paths, such as "card.number". A path goes through lists, and
// ignores case as a handler's decoder does. "*" hides all.
func Hide(args json.RawMessage, paths []string) json.RawMessage {
	if len(paths) == 0 || len(args) == 0 {
		return args
	}
	var list []json.RawMessage
	var object map[string]json.RawMessage
	hidden, err := []byte(Hidden), error(nil)
	switch {
	case slices.Contains(paths, "*"):
	case json.Unmarshal(args, &list) == nil:
		for i := range list {
			list[i] = Hide(list[i], paths)
		}
		hidden, err = json.Marshal(list)
	case json.Unmarshal(args, &object) == nil:
		for key, value := range object {
			object[key] = Hide(value, below(key, paths))
		}
		hidden, err = json.Marshal(object)
	}
	// A value that is not of the expected shape may be the secret itself.
	if err != nil {
		return json.RawMessage(Hidden)
	}
	return hidden
}

// below returns the remainders of the paths that go through the key.
func below(key string, paths []string) (rest []string) {
	for _, path := range paths {
		if first, others, _ := strings.Cut(path, "."); strings.EqualFold(path, key) {
			return []string{"*"}
		} else if strings.EqualFold(first, key) {
			rest = append(rest, others)
		}
	}
	return rest
}
