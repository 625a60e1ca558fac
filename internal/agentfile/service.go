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
	"github.com/syncpoint-go/syncpoint/internal/httpop"
)

// serviceKey gives an agent an HTTP service in place of a database.
const serviceKey = "http"

const defaultCallTimeout = 10 * time.Second

// service has what the endpoints of an HTTP service share.
type service struct {
	base     *url.URL
	header   http.Header
	timeout  time.Duration
	statuses httpop.Statuses
}

// httpAgent fills in the resource and the operations of an agent for an HTTP service.
func (r reader) httpAgent(f *File, resource, operations *yaml.Node, sessions int32) error {
	s, err := r.service(resource)
	if err != nil {
		return at(resource, serviceKey, err)
	}
	concurrency := int(cmp.Or(sessions, defaultSessions))
	f.open = func(_ context.Context, f *File, conn *nats.Conn) (Agent, func(), error) {
		a, client := agent.New(conn, f.Name, external.New(concurrency), f.Config), httpop.NewClient(concurrency)
		for _, operation := range f.Calls {
			client.Register(a, operation)
		}
		return a, client.Close, nil
	}
	f.Calls, err = r.calls(operations, s)
	return err
}

func (r reader) service(node *yaml.Node) (service, error) {
	s := service{header: http.Header{}, statuses: httpop.Statuses{}}
	base := r.parsed(func(text string) (err error) {
		s.base, err = parseURL(text)
		return err
	})
	var err error
	if resolve(node).Kind == yaml.MappingNode {
		err = readFields(node, serviceKey, map[string]field{
			"url": base, "timeout": r.duration(&s.timeout),
			"headers":  r.headers(s.header, serviceKey+".headers"),
			"statuses": r.statuses(s.statuses, serviceKey+".statuses"),
		})
	} else {
		err = base(node)
	}
	if err == nil && s.base == nil {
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
