// Package chaos tests coordinators as real processes on a NATS cluster of three, with the
// shipped configuration and the default timeouts.
package chaos
