package agentfile

import (
	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/program/process"
)

// access reads the login to NATS. Its keys are the names of the flags.
func (r reader) access(into *process.Access) field {
	fields := map[string]field{"tlsfirst": r.boolean(&into.TLSFirst)}
	for key, value := range map[string]*string{
		"user": &into.User, "password": &into.Password, "token": &into.Token, "creds": &into.Creds, "nkey": &into.NKey,
		"tlscert": &into.Cert, "tlskey": &into.Key, "tlsca": &into.CA, "inbox_prefix": &into.InboxPrefix,
	} {
		fields[key] = checked(r, value, func(string) error { return nil })
	}
	return func(node *yaml.Node) error { return readFields(node, "nats_access", fields) }
}
