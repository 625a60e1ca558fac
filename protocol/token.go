package protocol

import (
	"fmt"
	"strconv"
	"strings"
)

// Token names a step that answers later. Programs pass its text around, and need not look inside.
type Token struct {
	Shard           int
	Attempt, Branch string
}

// String returns the text of the token, which is safe in a URL.
func (t Token) String() string { return fmt.Sprintf("%d_%s_%s", t.Shard, t.Attempt, t.Branch) }

// ParseToken parses the text of a token. Its error matches [ErrInvalid].
func ParseToken(text string) (Token, error) {
	const attemptLength = 36
	parts := strings.SplitN(text, "_", 3)
	if len(parts) == 3 && len(parts[1]) == attemptLength && len(parts[2]) <= MaxNameBytes {
		if shard, err := strconv.ParseUint(parts[0], 10, 8); err == nil {
			return Token{Shard: int(shard), Attempt: parts[1], Branch: parts[2]}, nil
		}
	}
	return Token{}, Errorf(CodeInvalid, "", "%.80q is not the token of a step", text)
}
