package httpop

import (
	"cmp"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/unicode"

	"github.com/syncpoint-go/syncpoint/internal/participant/cause"
	"github.com/syncpoint-go/syncpoint/internal/participant/scope"
	"github.com/syncpoint-go/syncpoint/internal/participant/work"
	"github.com/syncpoint-go/syncpoint/protocol"
)

func serve(t *testing.T, handler http.HandlerFunc) (*Client, Endpoint) {
	server, client := httptest.NewServer(handler), NewClient(1)
	t.Cleanup(server.Close)
	t.Cleanup(client.Close)
	return client, Endpoint{Method: http.MethodPost, URL: server.URL + "/work?key=s3cret", Timeout: time.Minute}
}

// echoStatus answers with the status that its arguments name.
func echoStatus(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	status, _ := strconv.Atoi(string(body))
	w.Header().Set("Location", "/elsewhere")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, `{"result": "FAILURE"}`)
}

func verdictAt(ctx context.Context, client *Client, to Endpoint, status int) Verdict {
	step := &scope.Branch{Token: "token"}
	_, err := client.run(scope.With(ctx, step), to, phaseAction, json.RawMessage(strconv.Itoa(status)))
	switch _, refused := errors.AsType[*work.Refusal](err); {
	case refused:
		return Refused
	case err != nil:
		return Retry
	case step.Later:
		return Later
	}
	return Done
}

func TestTheStatusAloneDecidesAndARedirectIsNotFollowed(t *testing.T) {
	client, to := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/work" {
			t.Errorf("a redirect to %s was followed", r.URL)
		}
		echoStatus(w, r)
	})
	check := func(want Verdict, statuses ...int) {
		t.Helper()
		for _, status := range statuses {
			if got := verdictAt(t.Context(), client, to, status); got != want {
				t.Errorf("%d with %v is %s, want %s", status, to.Statuses, got, want)
			}
		}
	}
	check(Done, 200, 201, 202, 204)
	check(Refused, 400, 409, 422)
	check(Retry, 302, 303, 307, 401, 403, 404, 408, 425, 429, 500, 503)

	to.Statuses = []Statuses{{"409": Done, "202": Later}, {"4xx": Refused, "429": Retry, "409": Retry}}
	check(Done, 200, 409)
	check(Later, 202)
	check(Refused, 404, 425)
	check(Retry, 429, 500)
	if _, err := client.run(t.Context(), to, phaseTry, json.RawMessage("202")); err == nil {
		t.Error("outside a saga, an answer that comes later counts as done")
	}
}

func TestAFollowUpCannotBeRefusedAndFailuresQuoteNoBodyOrURL(t *testing.T) {
	client, to := serve(t, echoStatus)
	err := client.followUp(Operation{}, &to, phaseCancel)(t.Context(), struct{}{}, json.RawMessage("409"), nil)
	_, refused := errors.AsType[*work.Refusal](err)
	if err == nil || refused || err.Error() != "the service answered the cancel with 409 Conflict" {
		t.Errorf("got %v", err)
	}
	client, to = serve(t, func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
	})
	to.Timeout = 20 * time.Millisecond
	_, err = client.run(t.Context(), to, phaseAction, nil)
	if err == nil || !strings.Contains(err.Error(), "no answer within 20ms") || strings.Contains(err.Error(), "s3cret") {
		t.Errorf("got %v", err)
	}
}

func TestABodyThatCannotBeAResultLeavesTheWorkDone(t *testing.T) {
	for body, want := range map[string]string{
		`{"id": 12345678901234567890}`: `{"id": 12345678901234567890}`, "": "null", "OK": "", "\"\xff\"": "",
		`"` + strings.Repeat("x", 10*protocol.MaxResultBytes) + `"`: "", strings.Repeat("1", protocol.MaxResultBytes+9): "",
		strings.Repeat("[", 100) + strings.Repeat("]", 100): "",
	} {
		client, to := serve(t, func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, body) })
		if got, err := client.run(t.Context(), to, phaseAction, nil); err != nil || string(got) != want {
			t.Errorf("%.40q gives %.40q and %v", body, got, err)
		}
	}
}

func TestAResultThatBreaksOffIsAskedForAgain(t *testing.T) {
	client, to := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "4")
		_, _ = io.WriteString(w, "12")
	})
	if got := verdictAt(t.Context(), client, to, 200); got != Retry {
		t.Errorf("got %s", got)
	}
}

func TestRetryAfterIsSecondsOrADateAndAtMostAnHour(t *testing.T) {
	now := time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)
	for header, want := range map[string]time.Duration{
		"7": 7 * time.Second, "": 0, "-1": 0, "soon": 0, "86400": time.Hour, "99999999999999999999": time.Hour,
		now.Add(time.Minute).Format(http.TimeFormat): time.Minute, now.Add(-time.Minute).Format(http.TimeFormat): 0,
	} {
		if got := delayOf(header, now); got != want {
			t.Errorf("%q gives %s, want %s", header, got, want)
		}
	}
}

func TestAFailureSaysTheWaitThatItAsksForAndGivesItsStatusAsTheCause(t *testing.T) {
	err := answer{status: 429, header: http.Header{"Retry-After": {"259200"}}, body: []byte("card 4111")}.failure(phaseAction)
	delay, ok := errors.AsType[*work.Delay](err)
	if !ok || delay.For != time.Hour || !strings.HasSuffix(err.Error(), "(retry after 1h0m0s)") {
		t.Errorf("got %v", err)
	}
	if got := cause.Of(err); got != "the service answered the action with 429 Too Many Requests" {
		t.Errorf("the cause is %q", got)
	}
}

func TestNoProxyIsTakenFromTheEnvironment(t *testing.T) {
	// Go sends no loopback request through a proxy, so only the setting can show this.
	if over, _ := NewClient(1).transport.(overHTTP); over.Proxy != nil {
		t.Error("the transport has a proxy")
	}
}

func TestBodiesAreUnpackedAndDecoded(t *testing.T) {
	const want = `{"guest":"José"}`
	packed := func(open func(io.Writer) io.WriteCloser, text string) string {
		var out strings.Builder
		w := open(&out)
		_, _ = io.WriteString(w, text)
		_ = w.Close()
		return out.String()
	}
	gzipped := func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) }
	inUTF16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(want)
	for _, c := range []struct{ coding, charset, body, want string }{
		{"", "", "\ufeff" + want, want}, {"", "", inUTF16, want},
		{"", "ISO-8859-1", want, want}, {"", "ISO-8859-1", "{\"guest\":\"Jos\xe9\"}", want},
		{"gzip", "", packed(gzipped, inUTF16), want},
		{"deflate", "", packed(func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) }, want), want},
		{"deflate", "", packed(func(w io.Writer) io.WriteCloser { f, _ := flate.NewWriter(w, 1); return f }, want), want},
		{"zstd", "", packed(func(w io.Writer) io.WriteCloser { z, _ := zstd.NewWriter(w); return z }, want), want},
		{"br", "", want, ""}, {"gzip", "", want, ""}, {"", "utf-8", "\"\xe9\"", ""},
		{"gzip", "", packed(gzipped, strings.Repeat(" ", 50<<20)+"1"), ""},
	} {
		client, to := serve(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Encoding", c.coding)
			w.Header().Set("Content-Type", "application/json; charset="+cmp.Or(c.charset, "none"))
			_, _ = io.WriteString(w, c.body)
		})
		step := &scope.Branch{}
		got, err := client.run(scope.With(t.Context(), step), to, phaseAction, nil)
		if err != nil || string(got) != c.want || step.Unreadable != (c.want == "") {
			t.Errorf("%s %s %.30q gives %q and %v", c.coding, c.charset, c.body, got, err)
		}
	}
}
