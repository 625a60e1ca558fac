package rpc

import (
	"time"

	"github.com/nats-io/nats.go"
)

// StaleAfter is how long a request may wait for its turn while its server is overloaded. A caller accepts only the
// answer to its latest copy. Twice StaleAfter is less than the time between the copies of a call that has backed off
// fully.
const StaleAfter = lastRepeat * 3 / 8

// Serve handles the requests on a subject one at a time. Once it is more than lastRepeat behind, it drops stale
// requests until it has caught up. Otherwise every answer would come too late, and the callers' repeats would keep the
// backlog from ever shrinking.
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

// backlog estimates how long requests have waited. Requests carry no time of arrival, so it works in rounds: a round
// counts the requests that are waiting, and each of them has waited at least since that count.
type backlog struct {
	counted time.Time
	// left is how many of the round's requests have not been taken.
	left int
	// behind says that stale requests are being dropped. dropped says that the latest request was dropped.
	behind, dropped bool
}

// count starts a round. The server has caught up if it handled the last request of the previous round.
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
