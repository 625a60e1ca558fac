package agentfile

import (
	"strings"
	"testing"
	"time"
)

func TestEndpointsTakeTheirURLsAndSettingsFromTheService(t *testing.T) {
	f := mustParse(t, `
name: hotel
http:
  url: https://hotel.example/api/?key=k
  headers: {authorization: "Bearer ${SECRET}"}
  timeout: 3s
  statuses: {4XX: refused}
operations:
  notify: /notify
  book:
    path: /rooms/a%2Fb/?v=2
    method: put
    require: [room, night]
    timeout: 1m
    confirm: https://other.example/confirm
    cancel: {path: /cancel, method: DELETE, statuses: {404: done}}
`, variables{"SECRET": "s3cret"})
	notify, book := f.Calls[0], f.Calls[1]
	for got, want := range map[string]string{
		notify.Call.Method + " " + notify.Call.URL: "POST https://hotel.example/api/notify?key=k",
		book.Call.Method + " " + book.Call.URL:     "PUT https://hotel.example/api/rooms/a%2Fb/?key=k&v=2",
		book.Confirm.URL:                           "https://other.example/confirm",
		book.Cancel.Header.Get("Authorization"):    "Bearer s3cret",
		string(book.Cancel.Statuses[0]["404"]):     "done",
		string(book.Cancel.Statuses[1]["4xx"]):     "refused",
	} {
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	if book.Call.Timeout != time.Minute || book.Cancel.Timeout != 3*time.Second {
		t.Errorf("the timeouts are %s and %s", book.Call.Timeout, book.Cancel.Timeout)
	}
	const want = `agent hotel on http, in namespace syncpoint

OPERATION  ARGUMENTS    METHOD  FOLLOW-UPS
notify     -            POST    -
book       room, night  PUT     confirm, cancel
`
	var got strings.Builder
	if err := f.Summarize(&got); err != nil || got.String() != want {
		t.Errorf("got (%v)\n%s", err, &got)
	}
}

func TestMistakesAboutAServiceNameTheirLineAndNoSecret(t *testing.T) {
	const base = "http://127.0.0.1"
	for _, c := range []struct{ service, operation, want string }{
		{"user:s3cret@host", "/x", "line 2: http: expected a URL"},
		{"http://user:s3cret%@host", "/x", "line 2: http: expected a URL"},
		{"{timeout: 1s}", "/x", "url is missing"},
		{"{url: " + base + ", headers: {Idempotency-Key: s3cret}}", "/x", "sets this header itself"},
		{"{url: " + base + `, headers: {Key: "s3cret\nOther: x"}}`, "/x", "one line"},
		{"{url: " + base + ", headers: {Key:s3cret}}", "/x", "a space after the colon"},
		{"{url: " + base + ", statuses: {99: done}}", "/x", "200 to 599"},
		{base, "{path: /x, statuses: {404: fine}}", "line 4: operations.one.statuses.404: expected done, refused, retry or later"},
		{base, "x", "starts with /"},
		{base, "//other.example/x", "starts with /"},
		{base, `"/rooms/{room id}"`, "is written {name}"},
		{base, `"http://{host}/x"`, "only in the path or the query"},
		{base, "{path: /x, compensate: {path: /y, body: all}}", "args, result or both"},
		{base, "{method: POST}", "path or url is missing"},
		{base, "{path: /x, url: " + base + "}", "not both"},
		{base, "{path: /x, method: GET}", "the arguments are the body"},
		{base, "{path: /x, confirm: /y}", "confirm needs a cancel"},
		{base, "{path: /x, require: room}", "a list of names"},
		{base, "{sql: SELECT 1}", `unknown field "sql"`},
		{base + "\nsqlite: a.db", "/x", "one resource"},
	} {
		_, err := Parse(strings.NewReader("name: a\nhttp: "+c.service+"\noperations:\n  one: "+c.operation+"\n"), variables{}.lookup)
		if err == nil || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "s3cret") {
			t.Errorf("%s with %s: got %v, want %q", c.service, c.operation, err, c.want)
		}
	}
}
