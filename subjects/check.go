package subjects

import (
	"strings"
	"unicode"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// CheckName checks the name of a namespace, agent or replica, which becomes a token of subjects. The parameter
// what says which kind of name it is, for the error message. The error matches [protocol.ErrInvalid].
func CheckName(what, name string) error {
	if name == "" {
		return protocol.Errorf(protocol.CodeInvalid, "", "the %s has no name", what)
	}
	if len(name) > protocol.MaxNameBytes {
		return protocol.Errorf(protocol.CodeInvalid, "",
			"the %s name has %d bytes, and the limit is %d", what, len(name), protocol.MaxNameBytes)
	}
	for i, c := range name {
		alphanumeric := 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9'
		if !alphanumeric && (i == 0 || c != '-' && c != '_') {
			return protocol.Errorf(protocol.CodeInvalid, "",
				"the %s name %q has %q: use letters and digits, and after the first, '-' and '_'", what, name, c)
		}
	}
	return nil
}

// CheckAgent is CheckName for an agent, which also may not be called "none".
func CheckAgent(name string) error {
	if name == protocol.NoLastAgent {
		return protocol.Errorf(protocol.CodeInvalid, "", "an agent may not be called %q, which last_agent uses for no agent", name)
	}
	return CheckName("agent", name)
}

// CheckUserSubject checks a subject on which a user asks the coordinator to
// publish. It refuses wildcards, the system's subjects and the namespace's own.
// The error matches [protocol.ErrInvalid].
func (n Namespace) CheckUserSubject(subject string) error {
	refuse := func(why string) error {
		return protocol.Errorf(protocol.CodeInvalid, "", "the subject %.80q %s", subject, why)
	}
	if len(subject) > protocol.MaxIDBytes {
		return refuse("is too long")
	}
	if strings.ContainsFunc(subject, func(c rune) bool { return unicode.IsSpace(c) || unicode.IsControl(c) }) {
		return refuse("has a space or a control character")
	}
	tokens := strings.Split(subject, ".")
	for _, token := range tokens {
		if token == "" || token == "*" || token == ">" {
			return refuse("has an empty token or a wildcard")
		}
	}
	if subject[0] == '$' || subject[0] == '_' || tokens[0] == string(n) {
		return refuse("belongs to NATS or to Syncpoint")
	}
	return nil
}

// Matches reports whether a pattern, which may have wildcards, covers a subject.
func Matches(pattern, subject string) bool {
	wanted, tokens := strings.Split(pattern, "."), strings.Split(subject, ".")
	for i, token := range wanted {
		switch {
		case i == len(tokens):
			return false
		case token == ">":
			return true
		case token != "*" && token != tokens[i]:
			return false
		}
	}
	return len(wanted) == len(tokens)
}

// IsReplySubject reports whether a coordinator may reply on the subject. A coordinator has more permissions than
// its callers, so it replies only to inboxes: subjects whose first token starts with "_INBOX", as a connection's
// own prefix must, or is "_R_" or "_GR_", as in replies across accounts and gateways.
func (Namespace) IsReplySubject(subject string) bool {
	return strings.HasPrefix(subject, "_INBOX") || strings.HasPrefix(subject, "_R_.") || strings.HasPrefix(subject, "_GR_.")
}

// IsOwnStream reports whether a stream's name has the form of Syncpoint's stream names, in any namespace.
func IsOwnStream(name string) bool { return strings.Contains(name, "~") }
