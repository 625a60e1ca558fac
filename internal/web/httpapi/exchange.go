package httpapi

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/program/problem"
	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

const (
	maxBodyBytes = txfile.MaxRowBytes
	// writeTimeout is how long a caller may take to read one answer or event.
	writeTimeout = 30 * time.Second
)

func invalid(format string, args ...any) error {
	return protocol.Errorf(protocol.CodeInvalid, "", format, args...)
}

// queryOf refuses other names, since a mistyped filter would otherwise select everything.
func queryOf(r *http.Request, names ...string) (url.Values, error) {
	query, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, invalid("the query cannot be read: %v", err)
	}
	for name, values := range query {
		switch {
		case len(names) == 0:
			return nil, invalid("unknown parameter %.40q: this path takes none", name)
		case !slices.Contains(names, name):
			return nil, invalid("unknown parameter %.40q: this path takes %s", name, strings.Join(names, ", "))
		case len(values) > 1 && name != "label":
			return nil, invalid("the parameter %s is given twice", name)
		}
	}
	return query, nil
}

// bodyOf ignores the content type, since `curl -d` calls everything a form.
func bodyOf(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	switch _, tooLarge := errors.AsType[*http.MaxBytesError](err); {
	case tooLarge:
		return nil, protocol.Errorf(problem.TooLarge, "", "a body has at most %d bytes", maxBodyBytes)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, protocol.Errorf(problem.TooSlow, "", "the body did not arrive in time")
	case err != nil:
		return nil, invalid("the body cannot be read: %v", err)
	}
	return body, nil
}

// readJSON takes an empty body for an empty object.
func readJSON[T any](w http.ResponseWriter, r *http.Request, into *T) error {
	body, err := bodyOf(w, r)
	if body = bytes.TrimSpace(body); err != nil || len(body) == 0 {
		return err
	}
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(into); err != nil {
		return invalid("the body is not the JSON object that this path takes: %v", err)
	}
	if decoder.InputOffset() < int64(len(body)) {
		return invalid("the body goes on after its JSON object")
	}
	return nil
}

func writeJSON[T any](w http.ResponseWriter, status int, value T) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(body, '\n'))
	return nil
}

// allowWait moves the server's limit for the answer, which counts from the start of the request.
func allowWait(w http.ResponseWriter, wait time.Duration) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(wait + writeTimeout))
}

func within[T any](ctx context.Context, limit time.Duration, call func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	return call(ctx)
}

// read is [within] for a call that changes nothing, and so has no outcome that could be unknown.
func read[T any](ctx context.Context, limit time.Duration, call func(context.Context) (T, error)) (T, error) {
	value, err := within(ctx, limit, call)
	if errors.Is(err, protocol.ErrUnknown) {
		err = protocol.Errorf(protocol.CodeUnavailable, "", "no coordinator answered within %s", limit)
	}
	return value, err
}
