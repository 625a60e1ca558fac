package rpc

import (
	"time"

	"github.com/nats-io/nats.go"
)

// staleAfter keeps the wait of a request that is handled below twice that time, and so below lastRepeat.
const staleAfter = lastRepeat * 3 / 8

// Serve handles the requests on a subject in turn. Once it is more than lastRepeat behind, and until it
// has caught up, it drops those that are stale.
//
// A caller heeds only the answer to its latest copy. With a backlog longer than the time between copies,
// no answer would count, and the copies would keep the backlog from ever shrinking.
func Serve(conn *nats.Conn, subject string, handle nats.MsgHandler) (*nats.Subscription, error) {
	// Messages have no time of arrival, but the next so many are known to have come before counted.
	var waiting int
	var counted time.Time
	var behind, dropped bool
	return conn.Subscribe(subject, func(msg *nats.Msg) {
		if waiting <= 0 {
			// The count includes this message.
			waiting, _, _ = msg.Sub.Pending()
			counted, behind, dropped = time.Now(), dropped || behind && waiting > 1, false
		}
		waiting--
		waited := time.Since(counted)
		behind = behind || waited > lastRepeat
		if dropped = behind && waited > staleAfter; !dropped {
			handle(msg)
		}
	})
}
