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

// During a rolling upgrade an agent's replicas differ, and one that does not know an argument would
// drop it. So each call names the arguments that count, and goes to a replica that declares them all.

func namesOf(operation protocol.Operation) []string {
	return slices.Concat(operation.Required, operation.Optional, operation.Nested)
}

// Invocation makes the call of an operation. Known has names that were found to count before.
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
	declared := slices.Concat(known, namesOf(operation))
	for _, version := range a.Versions {
		declared = append(declared, namesOf(version.Operations[op])...)
	}
	slices.Sort(declared)
	call.Uses = mentioned(slices.Compact(declared), args)
	return call
}

// mentioned keeps the names whose last part stands in the arguments. That spares parsing them, and a
// name that is kept by chance only asks for a replica that takes it.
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

// Route names a replica that declares all that the record's calls use. It names none if all do, or
// none does: the replica that gets the record checks it too.
func (k *Kernel) Route(agent string, r *protocol.Record) string {
	a := k.agents[agent]
	if a == nil || a.Versions == nil {
		return ""
	}
	able := slices.DeleteFunc(slices.Clone(a.Replicas), func(replica string) bool {
		return slices.ContainsFunc(r.Calls, func(call protocol.Invocation) bool {
			operation, declared := a.Versions[replica].Operations[call.Op]
			names := namesOf(operation)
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

// LockWait is how long an operation waits for a lock where no deadlock across databases is feared.
const LockWait = 2 * time.Second
