// Package payload examines the work that callers send: how deep its JSON nests, the order of a saga's
// steps, and the references, {"$from": "step.path"}, that take part of an earlier step's result.
package payload
