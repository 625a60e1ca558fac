package agentfile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"
	"unicode"

	"github.com/nats-io/nats.go"
	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/agent"
	"github.com/syncpoint-go/syncpoint/agent/external"
	"github.com/syncpoint-go/syncpoint/internal/fileagent/httpop"
)

// These keys give an agent a service in place of a database.
const (
	httpKey = "http"
	natsKey = "nats_service"
)

func (f *File) isService() bool { return f.Resource == httpKey || f.Resource == natsKey }

const defaultCallTimeout = 10 * time.Second

// service has what the endpoints of a service share.
type service struct {
	// base is nil for a NATS service, whose subjects may have a prefix.
	base     *url.URL
	prefix   string
	header   http.Header
	timeout  time.Duration
	statuses httpop.Statuses
}

// serviceAgent fills in the resource and the operations of an agent for a service.
func (r reader) serviceAgent(f *File, resource, operations *yaml.Node, sessions int32) error {
	s, err := r.service(resource, f.Resource)
	if err != nil {
		return at(resource, f.Resource, err)
	}
	concurrency := int(cmp.Or(sessions, defaultSessions))
	f.open = func(_ context.Context, f *File, conn *nats.Conn) (Agent, func(), error) {
		a, client := agent.New(conn, f.Name, external.New(concurrency), f.Config), httpop.NewNATSClient(conn)
		if s.base != nil {
			client = httpop.NewClient(concurrency)
		}
		for _, operation := range f.Calls {
			client.Register(a, operation)
		}
		return a, client.Close, nil
	}
	f.Calls, err = r.calls(operations, s)
	return err
}

func (r reader) service(node *yaml.Node, key string) (s service, err error) {
	s = service{header: http.Header{}, statuses: httpop.Statuses{}}
	baseKey, base := "url", r.parsed(func(text string) (err error) {
		s.base, err = parseURL(text)
		return err
	})
	if key == natsKey {
		baseKey, base = "subject", checked(r, &s.prefix, checkSubject)
	}
	switch {
	case resolve(node).Kind == yaml.MappingNode:
		err = readFields(node, key, map[string]field{
			baseKey: base, "timeout": r.duration(&s.timeout),
			"headers":  r.headers(s.header, key+".headers"),
			"statuses": r.statuses(s.statuses, key+".statuses"),
		})
	case key == httpKey || !isNull(resolve(node)):
		err = base(node)
	}
	if err == nil && key == httpKey && s.base == nil {
		err = errors.New("url is missing")
	}
	s.timeout = cmp.Or(s.timeout, defaultCallTimeout)
	return s, err
}

// parseURL drops the parser's error, which would quote a password.
func parseURL(text string) (*url.URL, error) {
	parsed, err := url.Parse(text)
	if err != nil || parsed.Hostname() == "" || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Fragment != "" {
		return nil, errors.New("expected a URL such as https://host:8443/path, with special characters percent-encoded")
	}
	return parsed, nil
}

var headerName = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")

func (r reader) headers(into http.Header, path string) field {
	return func(mapping *yaml.Node) error {
		return eachKey(mapping, path, func(key, value *yaml.Node) error {
			if !headerName.MatchString(key.Value) {
				return at(key, path, errors.New(`expected a header as "Name: value", with a space after the colon`))
			}
			text, err := r.text(value)
			switch {
			case httpop.SetsHeader(key.Value):
				err = errors.New("the agent sets this header itself")
			case strings.ContainsFunc(text, unicode.IsControl):
				err = errors.New("a header's value is one line")
			}
			into.Set(key.Value, text)
			return at(key, path+"."+key.Value, err)
		})
	}
}

func (r reader) statuses(into httpop.Statuses, path string) field {
	return func(mapping *yaml.Node) error {
		return eachKey(mapping, path, func(key, value *yaml.Node) error {
			verdict, err := r.text(value)
			if err == nil {
				err = into.Set(strings.ToLower(key.Value), httpop.Verdict(verdict))
			}
			return at(key, fmt.Sprintf("%s.%.8s", path, key.Value), err)
		})
	}
}
