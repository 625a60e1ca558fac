package protocol

import (
	"encoding/json"
	"fmt"
	"time"
)

// Message is published to JetStream if and only if its transaction commits, or its saga completes. A stream must
// capture its subject.
//
// The message carries a Nats-Msg-Id that stays the same if it has to be published again, so the stream drops the
// copy within its duplicate window. It also carries the transaction's trace context.
type Message struct {
	Subject string `json:"subject"`
	// Data is a JSON body, and Bytes is a body in any other format. At most one may be set.
	Data  json.RawMessage `json:"data,omitempty"`
	Bytes []byte          `json:"bytes,omitempty"`
	// Header may not have names that start with "Nats-".
	Header map[string]string `json:"header,omitempty"`

	encodeErr error
}

// NewMessage returns a message whose body is the value encoded as JSON. If encoding fails, the transaction is
// refused with [ErrInvalid] when it is submitted.
func NewMessage[T any](subject string, value T) Message {
	data, err := json.Marshal(value)
	if err != nil {
		err = fmt.Errorf("its data cannot be written as JSON: %w", err)
	}
	return Message{Subject: subject, Data: data, encodeErr: err}
}

// Publisher is the agent name under which a transaction's messages appear in results and timelines.
const Publisher = "$publish"

// Lifecycle is an event that tells subscribers that a transaction has finished, is stuck or is damaged.
type Lifecycle struct {
	Kind    LifecycleKind `json:"kind"`
	ID      string        `json:"id"`
	Attempt string        `json:"attempt"`
	Outcome Outcome       `json:"outcome,omitempty"`
	// Step names the step that is stuck.
	Step string    `json:"step,omitempty"`
	Time time.Time `json:"time"`
}

// LifecycleKind classifies a [Lifecycle].
type LifecycleKind string

// The values of [LifecycleKind].
const (
	LifecycleFinished LifecycleKind = "finished"
	LifecycleStuck    LifecycleKind = "stuck"
	LifecycleDamaged  LifecycleKind = "damaged"
)
