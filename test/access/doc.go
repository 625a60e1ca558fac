// Package access tests logins to NATS, TLS and the shipped permission set, on servers of its own.
package access
