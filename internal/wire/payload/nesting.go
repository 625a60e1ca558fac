package payload

// Depth returns how deeply objects and arrays nest in a JSON value. A value that is stored inside other JSON needs
// a bound, or the whole could exceed the depth that a decoder accepts.
func Depth(value []byte) int {
	depth, deepest, quoted := 0, 0, false
	for i := 0; i < len(value); i++ {
		switch c := value[i]; {
		case quoted && c == '\\':
			i++
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			depth++
			deepest = max(deepest, depth)
		case c == '}' || c == ']':
			depth--
		}
	}
	return deepest
}
