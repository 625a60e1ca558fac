package kernel

import (
	"bytes"
	"encoding/json"
	"hash/fnv"
	"slices"
	"strings"
	"time"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// During a rolling upgrade an agent's replicas differ, and a replica that does not know an argument would drop it. So
// each call lists the declared arguments that it uses, and goes to a replica that declares them all.

func argumentNames(operation protocol.Operation) []string {
	return slices.Concat(operation.Required, operation.Optional, operation.Nested)
}

// Invocation returns the call of an operation, with the declared arguments that the call uses. The argument known has
// the names that the call was found to use earlier.
func (k *Kernel) Invocation(agent, op string, args json.RawMessage, known []string) protocol.Invocation {
	call := protocol.Invocation{Op: op, Args: args, Uses: known}
	a := k.agents[agent]
	if a == nil {
		return call
	}
	operation := a.Operations[op]
	if len(known)+len(operation.Optional)+len(operation.Nested)+len(a.Versions) == 0 {
		call.Uses = operation.Required
		return call
	}
	declared := slices.Concat(known, argumentNames(operation))
	for _, version := range a.Versions {
		declared = append(declared, argumentNames(version.Operations[op])...)
	}
	slices.Sort(declared)
	call.Uses = mentioned(slices.Compact(declared), args)
	return call
}

// mentioned returns the names whose last part appears in the text of the arguments. A search of the text is cheaper
// than parsing. A false match is harmless, as it only asks for a replica that declares the name.
func mentioned(names []string, args json.RawMessage) []string {
	if bytes.Contains(args, []byte(`\u`)) {
		args = []byte(payload.Canonical(args))
	}
	// Go's decoder ignores case.
	text := string(bytes.ToLower(args))
	return slices.Clip(slices.DeleteFunc(names, func(name string) bool {
		return !strings.Contains(text, strings.ToLower(name[strings.LastIndexByte(name, '.')+1:])+`"`)
	}))
}

// Route returns a replica that declares every operation and argument that the record's calls use. It returns "" if all
// replicas qualify, or if none does. The replica that gets the record checks the calls too.
func (k *Kernel) Route(agent string, r *protocol.Record) string {
	a := k.agents[agent]
	if a == nil || a.Versions == nil {
		return ""
	}
	able := slices.DeleteFunc(slices.Clone(a.Replicas), func(replica string) bool {
		return slices.ContainsFunc(r.Calls, func(call protocol.Invocation) bool {
			operation, declared := a.Versions[replica].Operations[call.Op]
			names := argumentNames(operation)
			return !declared || slices.ContainsFunc(call.Uses, func(name string) bool { return !slices.Contains(names, name) })
		})
	})
	if len(able) == 0 || len(able) == len(a.Replicas) {
		return ""
	}
	hash := fnv.New32a()
	_, _ = hash.Write([]byte(r.Attempt))
	return able[(int(hash.Sum32()>>8)+r.Repeat)%len(able)]
}

// LockWait is how long an operation waits for a lock when there is no risk of a deadlock across databases.
const LockWait = 2 * time.Second
