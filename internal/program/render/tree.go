package render

import (
	"iter"
	"strings"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// asTree gives each branch with its depth, after the agent that called it. An agent can be in a
// tree twice, and a large tree comes cut short, so each branch is given once whatever Via says.
func asTree(branches []protocol.BranchResult) iter.Seq2[int, protocol.BranchResult] {
	return func(yield func(int, protocol.BranchResult) bool) {
		given := make([]bool, len(branches))
		var descend func(i, depth int) bool
		descend = func(i, depth int) bool {
			given[i] = true
			if !yield(depth, branches[i]) {
				return false
			}
			for below, b := range branches {
				if !given[below] && b.Via != "" && b.Via == branches[i].Agent && !descend(below, depth+1) {
					return false
				}
			}
			return true
		}
		for i := range branches {
			if !given[i] && !descend(i, 0) {
				return
			}
		}
	}
}

// agentsInLine writes a tree as "a(b,c),d".
func agentsInLine(branches []protocol.BranchResult) string {
	var line strings.Builder
	previous := 0
	for depth, b := range asTree(branches) {
		if depth > previous {
			line.WriteString("(")
		} else if line.Len() > 0 {
			line.WriteString(strings.Repeat(")", previous-depth) + ",")
		}
		line.WriteString(b.Agent)
		previous = depth
	}
	return line.String() + strings.Repeat(")", previous)
}
