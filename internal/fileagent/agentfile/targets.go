package agentfile

import (
	"cmp"
	"errors"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/syncpoint-go/syncpoint/internal/fileagent/httpop"
)

// colonSegment is the other way to write a placeholder, as routers do.
var colonSegment = regexp.MustCompile(`/:([A-Za-z_]\w*)`)

// standIn takes a placeholder's place while a URL is parsed, which would escape its braces.
const standIn = "syncpoint0placeholder"

// resolve returns a URL unchanged, and appends a path or a subject to the service's own path or subject.
func (s service) resolve(target string) (string, error) {
	if s.base == nil {
		subject := strings.TrimPrefix(s.prefix+"."+target, ".")
		return subject, checkSubject(subject)
	}
	path, _, _ := strings.Cut(target, "?")
	target = colonSegment.ReplaceAllString(path, "/{$1}") + target[len(path):]
	placeholders := httpop.Placeholder.FindAllString(target, -1)
	resolved, err := s.resolveURL(httpop.Placeholder.ReplaceAllString(target, standIn))
	pieces := strings.Split(resolved, standIn)
	if err != nil || len(pieces) != len(placeholders)+1 {
		return "", cmp.Or(err, errPlaceholder)
	}
	for i, placeholder := range placeholders {
		pieces[i] += placeholder
	}
	return strings.Join(pieces, ""), nil
}

var errPlaceholder = errors.New("a placeholder is written {name}, and can stand only in the path or the query")

func (s service) resolveURL(target string) (string, error) {
	if strings.ContainsAny(target, "{}") {
		return "", errPlaceholder
	}
	if strings.HasPrefix(target, "http://") || strings.HasPrefix(target, "https://") {
		parsed, err := parseURL(target)
		if err == nil && strings.Contains(parsed.User.String()+parsed.Host, standIn) {
			err = errPlaceholder
		}
		return target, err
	}
	relative, err := url.Parse(target)
	if err != nil || !strings.HasPrefix(target, "/") || relative.Host != "" || relative.Fragment != "" {
		return "", errors.New("expected a path that starts with /, or an http or https URL")
	}
	joined := s.base.JoinPath(relative.EscapedPath())
	joined.RawQuery = strings.Trim(joined.RawQuery+"&"+relative.RawQuery, "&")
	return joined.String(), nil
}

func checkSubject(subject string) error {
	tokens := strings.Split(httpop.Placeholder.ReplaceAllString(subject, standIn), ".")
	switch {
	case slices.ContainsFunc(tokens, func(token string) bool {
		return token == "" || strings.ContainsAny(token, "*>{}") || strings.ContainsFunc(token, unicode.IsSpace)
	}), strings.Contains(subject, "://"):
		return errors.New("expected a subject such as hotel.book or hotel.{id}.cancel, without wildcards or spaces")
	case strings.Contains(tokens[0], standIn):
		return errors.New("the first token of a subject cannot have a placeholder, as callers could then choose any service")
	}
	return nil
}
