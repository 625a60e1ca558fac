// Package excerpt shortens text for messages.
package excerpt

import "strings"

// Of returns the text, or if that is longer than limit bytes, its first whole characters and three dots.
func Of(text string, limit int) string {
	if len(text) <= limit {
		return text
	}
	return strings.ToValidUTF8(text[:limit], "") + "..."
}
