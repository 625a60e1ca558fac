package httpop

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strconv"
	"strings"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/micro"

	"github.com/syncpoint-go/syncpoint/agent"
)

type overNATS struct{ conn *nats.Conn }

// NewNATSClient sends requests on the connection. A reply's status is its error code in the terms of
// package micro, and 200 without one.
func NewNATSClient(conn *nats.Conn) *Client { return &Client{transport: overNATS{conn}} }

// Close leaves the connection to its owner.
func (overNATS) Close() {}

func (overNATS) escape(text string) (string, error) { return escapeToken(text) }

func (t overNATS) exchange(ctx context.Context, r request) (answer, error) {
	if !t.conn.IsConnected() {
		// The request would wait in a buffer, and could arrive after its own undo.
		return answer{}, agent.NoEffect(nats.ErrDisconnected)
	}
	sent := &nats.Msg{Subject: r.target, Data: r.body, Header: nats.Header{}}
	for name, values := range r.header {
		if strings.HasPrefix(name, "Trace") {
			// NATS keeps the case of a name, and tracers look for these in lower case.
			name = strings.ToLower(name)
		}
		sent.Header[name] = values
	}
	reply, err := t.conn.RequestMsgWithContext(ctx, sent)
	switch {
	case errors.Is(err, nats.ErrNoResponders), errors.Is(err, nats.ErrMaxPayload):
		return answer{}, agent.NoEffect(err)
	case err != nil:
		return answer{}, cmp.Or(context.Cause(ctx), err)
	case isStreamsReceipt(reply.Data):
		return answer{}, errors.New("a stream has answered in the service's place: take the subject out of that stream")
	}
	got := answer{status: http.StatusOK, header: http.Header{}, body: reply.Data}
	for name, values := range reply.Header {
		got.header[http.CanonicalHeaderKey(name)] = values
	}
	if code, description := got.header.Get(micro.ErrorCodeHeader), got.header.Get(micro.ErrorHeader); code != "" || description != "" {
		if got.status, _ = strconv.Atoi(code); got.status < 200 || got.status > 599 {
			got.status = http.StatusInternalServerError
		}
		got.description = description
	}
	return got, nil
}

// isStreamsReceipt recognizes JetStream's answer to a message that it has stored, or failed to.
func isStreamsReceipt(data []byte) bool {
	var receipt map[string]json.RawMessage
	_ = json.Unmarshal(data, &receipt) // Anything else has no keys.
	if receipt["stream"] == nil || receipt["seq"] == nil {
		return false
	}
	for _, key := range []string{"stream", "seq", "domain", "duplicate", "error"} {
		delete(receipt, key)
	}
	return len(receipt) == 0
}
