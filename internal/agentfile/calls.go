package agentfile

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/httpop"
)

// calls reads the operations of an HTTP service.
func (r reader) calls(mapping *yaml.Node, s service) ([]httpop.Operation, error) {
	return eachOperation(mapping, func(name, path string, value *yaml.Node) (httpop.Operation, error) {
		operation, err := r.call(value, path, s)
		operation.Name = name
		return operation, err
	})
}

func (r reader) call(node *yaml.Node, path string, s service) (o httpop.Operation, err error) {
	fields := map[string]field{"require": r.names(&o.Required)}
	for key, into := range map[string]**httpop.Endpoint{"compensate": &o.Compensate, "confirm": &o.Confirm, "cancel": &o.Cancel} {
		fields[key] = func(node *yaml.Node) error {
			endpoint, err := r.endpoint(node, path+"."+key, s, map[string]field{})
			*into = &endpoint
			return err
		}
	}
	if o.Call, err = r.endpoint(node, path, s, fields); err == nil && o.Confirm != nil && o.Cancel == nil {
		err = errors.New("confirm needs a cancel, to undo the try when the transaction rolls back")
	}
	return o, err
}

// endpoint reads a path or URL, or a mapping, which may have the further fields given.
func (r reader) endpoint(node *yaml.Node, path string, s service, fields map[string]field) (httpop.Endpoint, error) {
	own := httpop.Statuses{}
	e := httpop.Endpoint{Method: http.MethodPost, Header: s.header, Statuses: []httpop.Statuses{own, s.statuses}}
	target := r.parsed(func(text string) (err error) {
		if e.URL != "" {
			return errors.New("give path or url, not both")
		}
		e.URL, err = s.resolve(text)
		return err
	})
	fields["path"], fields["url"] = target, target
	fields["timeout"], fields["statuses"] = r.duration(&e.Timeout), r.statuses(own, path+".statuses")
	fields["method"] = r.parsed(func(text string) error {
		e.Method = strings.ToUpper(text)
		if !slices.Contains([]string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}, e.Method) {
			return errors.New("expected POST, PUT, PATCH or DELETE, since the arguments are the body")
		}
		return nil
	})
	var err error
	if resolve(node).Kind == yaml.MappingNode {
		err = readFields(node, path, fields)
	} else {
		err = target(node)
	}
	if err == nil && e.URL == "" {
		err = errors.New("path or url is missing")
	}
	e.Timeout = cmp.Or(e.Timeout, s.timeout)
	return e, err
}

// resolve gives a URL as it is, and puts a path after that of the service.
func (s service) resolve(target string) (string, error) {
	if strings.ContainsAny(target, "{}") {
		return "", errors.New("a path has no placeholders: the arguments are sent as the body")
	}
	if strings.HasPrefix(target, "http://") || strings.HasPrefix(target, "https://") {
		_, err := parseURL(target)
		return target, err
	}
	relative, err := url.Parse(target)
	if err != nil || !strings.HasPrefix(target, "/") || relative.Host != "" || relative.Fragment != "" {
		return "", errors.New("expected a path that starts with /, or an http or https URL")
	}
	joined := s.base.JoinPath(relative.EscapedPath())
	joined.RawQuery = strings.Trim(joined.RawQuery+"&"+relative.RawQuery, "&")
	return joined.String(), nil
}

func (r reader) names(into *[]string) field {
	return func(node *yaml.Node) error {
		if node = resolve(node); node.Kind != yaml.SequenceNode {
			return errors.New("expected a list of names, such as [account, amount]")
		}
		for _, item := range node.Content {
			name, err := r.text(item)
			if err != nil {
				return err
			}
			*into = append(*into, name)
		}
		return nil
	}
}
