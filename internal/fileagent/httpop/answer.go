package httpop

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/participant/cause"
	"github.com/syncpoint-go/syncpoint/internal/support/excerpt"
)

// maxRetryAfter keeps one wrong header from parking a compensation for days.
const maxRetryAfter = time.Hour

// answer is a service's response.
type answer struct {
	status  int
	verdict Verdict
	header  http.Header
	body    []byte
	// description is the text of a NATS service's error.
	description string
	// cutShort is set if the body broke off.
	cutShort error
}

func (a answer) describe(p phase) string {
	return strings.TrimSpace(fmt.Sprintf("the service answered the %s with %d %s", p, a.status, http.StatusText(a.status)))
}

// excerpt is for a refusal, which goes to the caller. A failure is logged, and its body may quote
// the arguments.
func (a answer) excerpt() string {
	body, err := a.text()
	if err != nil && a.header.Get("Content-Encoding") == "" {
		body = a.body
	}
	text := strings.Join(strings.Fields(strings.ToValidUTF8(a.description+" "+string(body), "")), " ")
	if text == "" {
		return ""
	}
	return ": " + excerpt.Of(text, 200)
}

func (a answer) failure(p phase) error {
	var err error = cause.Plain(a.describe(p))
	if a.status/100 == 4 || a.status == http.StatusServiceUnavailable {
		// Other errors, such as a gateway's timeout, may follow work that was done.
		err = agent.NoEffect(err)
	}
	if delay := delayOf(a.header.Get("Retry-After"), time.Now()); delay > 0 {
		return agent.RetryAfter(delay, err)
	}
	return err
}

// delayOf reads a Retry-After, which is seconds or a date. It is zero for anything else.
func delayOf(header string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil || errors.Is(err, strconv.ErrRange) {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if date, err := http.ParseTime(header); err == nil {
		return min(max(date.Sub(now), 0), maxRetryAfter)
	}
	return 0
}
