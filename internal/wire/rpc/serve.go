package rpc

import (
	"time"

	"github.com/nats-io/nats.go"
)

// StaleAfter is how long a request may wait for its turn while its server is overloaded. A caller heeds only the answer
// to its latest copy, and twice this time is less than the time between the copies of a call that has lasted.
const StaleAfter = lastRepeat * 3 / 8

// Serve handles the requests on a subject in turn. Once it is more than lastRepeat behind, and until it
// has caught up, it drops those that are stale. Otherwise no answer would count, and the callers'
// copies would keep the backlog from ever shrinking.
func Serve(conn *nats.Conn, subject string, handle nats.MsgHandler) (*nats.Subscription, error) {
	var b backlog
	return conn.Subscribe(subject, func(msg *nats.Msg) {
		if b.left == 0 {
			// The count includes this message, unless the subscription has ended.
			pending, _, _ := msg.Sub.Pending()
			b.count(time.Now(), max(1, pending))
		}
		if b.take(time.Now()) {
			handle(msg)
		}
	})
}

// backlog judges how long requests have waited. They carry no time of arrival, so it works in rounds: it counts
// those that wait, and knows that each of them came before the count.
type backlog struct {
	counted time.Time
	// left is how many of the round's requests have not been taken.
	left int
	// behind says that stale requests are dropped, and dropped that the latest was.
	behind, dropped bool
}

// count starts a round. The server has caught up if it handled the end of the last one.
func (b *backlog) count(now time.Time, waiting int) {
	*b = backlog{counted: now, left: waiting, behind: b.dropped}
}

// take reports whether the round's next request is worth an answer.
func (b *backlog) take(now time.Time) bool {
	waited := now.Sub(b.counted)
	b.left--
	b.behind = b.behind || waited > lastRepeat
	b.dropped = b.behind && waited > StaleAfter
	return !b.dropped
}
