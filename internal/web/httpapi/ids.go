package httpapi

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strings"
	"unicode/utf8"
)

const (
	transactionsPath = "/v1/transactions/"
	// idInQuery stands in the path for an id that is given as ?id=. Browsers and proxies resolve the
	// segments "." and ".." even when they are escaped, so those ids need another way.
	idInQuery = "-"
)

type segmentKey struct{}

// liftID takes the id out of the path, as the mux would redirect "." and "..", and match no "%2F".
func liftID(r *http.Request) *http.Request {
	rest, found := strings.CutPrefix(cmp.Or(r.URL.RawPath, r.URL.EscapedPath()), transactionsPath)
	segment, _, _ := strings.Cut(rest, "/")
	if !found || segment == "" {
		return r
	}
	r = r.WithContext(context.WithValue(r.Context(), segmentKey{}, segment))
	r.URL = &url.URL{Path: transactionsPath + idInQuery + rest[len(segment):], RawQuery: r.URL.RawQuery}
	return r
}

// idOf gives the id that a request is about, and its query, which may have the names given.
func idOf(r *http.Request, names ...string) (string, url.Values, error) {
	query, err := queryOf(r, append(names, "id")...)
	if err != nil {
		return "", nil, err
	}
	segment, _ := r.Context().Value(segmentKey{}).(string)
	id, err := url.PathUnescape(segment)
	if query.Has("id") {
		if id != idInQuery {
			return "", nil, invalid("?id= needs %q in the place of the id in the path", idInQuery)
		}
		id = query.Get("id")
	}
	if err != nil || !utf8.ValidString(id) {
		return "", nil, invalid("an id is percent-encoded UTF-8")
	}
	return id, query, nil
}

func locationOf(id string) string {
	if id == "." || id == ".." {
		return transactionsPath + idInQuery + "?id=" + id
	}
	return transactionsPath + url.PathEscape(id)
}
