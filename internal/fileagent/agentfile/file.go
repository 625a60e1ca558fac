// Package agentfile reads the YAML file that describes an agent without code, and makes
// that agent.
package agentfile

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"
	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/httpop"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/sqlop"
	"github.com/syncpoint-go/syncpoint/internal/program/process"
	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
	"github.com/syncpoint-go/syncpoint/jetstream"
	"github.com/syncpoint-go/syncpoint/subjects"
)

// File is an agent file that has passed every check that needs no connection.
type File struct {
	Name string
	// NATS has the file's URLs, else those of NATS_URL, else the default of NATS.
	NATS string
	// Access is the file's login to NATS, without what the environment adds.
	Access process.Access
	// Resource is the key that gave the resource, such as "postgres".
	Resource string
	// Config lacks a logger and a tracer, which are the caller's to add.
	Config agent.Config
	// Operations are in the order of the file.
	Operations []sqlop.Operation
	// Calls take their place for a service.
	Calls []httpop.Operation

	open opener
	// path is the database's file, if it has one.
	path string
	// address and sessions are as the file gives them, for Inspect.
	address  string
	sessions int32
}

// Environment looks a variable up, as [os.LookupEnv] does.
type Environment func(name string) (value string, set bool)

// Load reads the file at path, with the variables of this process.
func Load(path string) (*File, error) {
	source, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read the agent file: %w", err)
	}
	defer func() { _ = source.Close() }()
	file, err := Parse(source, os.LookupEnv)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

// Parse reads an agent file. Its errors name the line, and never show a DSN.
func Parse(source io.Reader, env Environment) (*File, error) {
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(source), maxFileBytes+1))
	if err != nil {
		return nil, err
	}
	if len(text) > maxFileBytes {
		return nil, tooMany(maxFileBytes, "bytes")
	}
	root, err := parseYAML(text)
	if err == nil {
		err = reader{env}.checkExpanded(root)
	}
	if err != nil {
		return nil, err
	}
	return reader{env}.file(root)
}

func (r reader) file(root *yaml.Node) (*File, error) {
	f := &File{}
	c := &f.Config
	var sessions int64
	var resource, operations *yaml.Node
	fields := map[string]field{
		"name":              checked(r, &f.Name, subjects.CheckAgent),
		"nats":              checked(r, &f.NATS, func(string) error { return nil }),
		"nats_access":       r.access(&f.Access),
		"namespace":         checked(r, &c.Namespace, func(n subjects.Namespace) error { return agent.Config{Namespace: n}.Validate() }),
		"js_domain":         checked(r, &c.JetStreamDomain, jetstream.CheckDomain),
		"replaces_database": checked(r, &c.ReplacesDatabase, func(string) error { return nil }),
		"sessions":          r.integer(&sessions, 1, maxSessions),
		"link_timeout":      r.duration(&c.LinkTimeout),
		"drain_timeout":     r.duration(&c.DrainTimeout),
		"on_end":            validated(r, &c.OnEnd),
		"instance":          checked(r, &c.Instance, func(string) error { return nil }),
		"wait_for_outcome":  validated(r, &c.WaitForOutcome),
		"presume_nothing":   r.boolean(&c.PresumeNothing),
		"plain_database":    r.boolean(&c.PlainDatabase),
		"nobody_waits":      r.boolean(&c.NobodyWaits),
		"operations":        func(node *yaml.Node) error { operations = node; return nil },
	}
	resourceKeys := append(slices.Sorted(maps.Keys(resources)), httpKey, natsKey)
	for _, key := range resourceKeys {
		fields[key] = func(node *yaml.Node) error {
			if resource != nil {
				return fmt.Errorf("an agent has one resource, and this one has %s already", f.Resource)
			}
			f.Resource, resource = key, node
			return nil
		}
	}
	switch err := readFields(root, "", fields); {
	case err != nil:
		return nil, err
	case f.Name == "":
		return nil, errors.New("the agent has no name: add name")
	case resource == nil:
		return nil, fmt.Errorf("the agent has no resource: add one of %s", strings.Join(resourceKeys, ", "))
	case operations == nil:
		return nil, errors.New("the agent has nothing to do: add operations")
	}
	read := r.databaseAgent
	if f.isService() {
		read = r.serviceAgent
	}
	if err := read(f, resource, operations, int32(sessions)); err != nil { //nolint:gosec // It is at most maxSessions.
		return nil, err
	}
	if f.NATS == "" {
		if f.NATS, _ = r.env("NATS_URL"); f.NATS == "" {
			f.NATS = nats.DefaultURL
		}
	}
	return f, c.Validate()
}

// databaseAgent fills in the resource and the operations of an agent for a database.
func (r reader) databaseAgent(f *File, resource, operations *yaml.Node, sessions int32) error {
	kind := resources[f.Resource]
	address, err := r.text(resource)
	if err == nil {
		f.open, err = kind.configure(address, sessions)
	}
	if err != nil {
		return at(resource, f.Resource, err)
	}
	f.address, f.sessions = address, sessions
	if f.Resource == "sqlite" {
		f.path = address
	}
	f.Operations, err = r.operations(operations, kind.dialect)
	return err
}
