package agentfile

import (
	"cmp"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/syncpoint-go/syncpoint/internal/fileagent/httpop"
)

// calls reads the operations of a service.
func (r reader) calls(mapping *yaml.Node, s service) ([]httpop.Operation, error) {
	return eachOperation(mapping, func(name, path string, value *yaml.Node) (httpop.Operation, error) {
		operation, err := r.call(value, path, s)
		operation.Name = name
		return operation, err
	})
}

func (r reader) call(node *yaml.Node, path string, s service) (o httpop.Operation, err error) {
	fields := map[string]field{"require": r.names(&o.Required), "hide": r.names(&o.Hidden)}
	for key, into := range map[string]**httpop.Endpoint{"compensate": &o.Compensate, "confirm": &o.Confirm, "cancel": &o.Cancel} {
		fields[key] = func(node *yaml.Node) error {
			var body httpop.Body
			endpoint, err := r.endpoint(node, path+"."+key, s, map[string]field{"body": r.body(&body)})
			endpoint.Body, *into = body, &endpoint
			return err
		}
	}
	if o.Call, err = r.endpoint(node, path, s, fields); err == nil && o.Confirm != nil && o.Cancel == nil {
		err = errors.New("confirm needs a cancel, to undo the try when the transaction rolls back")
	}
	return o, err
}

func (r reader) body(into *httpop.Body) field {
	return r.parsed(func(text string) error {
		body, known := map[string]httpop.Body{"args": httpop.BodyArgs, "result": httpop.BodyResult, "both": httpop.BodyBoth}[text]
		*into = body
		if !known {
			return errors.New("expected args, result or both")
		}
		return nil
	})
}

// endpoint reads a path, URL or subject, or a mapping, which may have the further fields given.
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
	missing := "path or url is missing"
	fields["timeout"], fields["statuses"] = r.duration(&e.Timeout), r.statuses(own, path+".statuses")
	fields["method"] = r.parsed(func(text string) error {
		e.Method = strings.ToUpper(text)
		if !slices.Contains([]string{http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete}, e.Method) {
			return errors.New("expected POST, PUT, PATCH or DELETE, since the arguments are the body")
		}
		return nil
	})
	if s.base == nil {
		fields["subject"], missing = target, "subject is missing"
		maps.DeleteFunc(fields, func(key string, _ field) bool { return key == "path" || key == "url" || key == "method" })
	}
	var err error
	if resolve(node).Kind == yaml.MappingNode {
		err = readFields(node, path, fields)
	} else {
		err = target(node)
	}
	if err == nil && e.URL == "" {
		err = errors.New(missing)
	}
	e.Timeout = cmp.Or(e.Timeout, s.timeout)
	return e, err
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
