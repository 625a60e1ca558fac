package protocol

import (
	"encoding/json"
	"fmt"
	"time"
)

// Message is published to JetStream if and only if its transaction commits, or its saga
// completes. A stream must take its subject.
//
// It carries a Nats-Msg-Id that stays the same if it has to be published again, so the stream
// drops the copy within its duplicate window. It also carries the transaction's trace context.
type Message struct {
	Subject string `json:"subject"`
	// Data is the body, if that is JSON. Bytes is any other.
	Data  json.RawMessage `json:"data,omitempty"`
	Bytes []byte          `json:"bytes,omitempty"`
	// Header may not have names that start with "Nats-".
	Header map[string]string `json:"header,omitempty"`

	encodeErr error
}

// NewMessage makes a message whose body is the value as JSON. If that fails, the transaction is
// refused with [ErrInvalid] when it is submitted.
func NewMessage[T any](subject string, value T) Message {
	data, err := json.Marshal(value)
	if err != nil {
		err = fmt.Errorf("its data cannot be written as JSON: %w", err)
	}
	return Message{Subject: subject, Data: data, encodeErr: err}
}

// Publisher stands for an agent in results and timelines, where a transaction has messages.
const Publisher = "$publish"

// Lifecycle tells followers that something has become of a transaction.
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
