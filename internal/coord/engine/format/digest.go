package format

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// Digest returns a hash of the content of a transaction: its work, without its options. The order of keys, white
// space and escapes in arguments make no difference. Digests are stored, so the input to the hash must never
// change.
func Digest(work *protocol.Transaction) string {
	d := make(digest, 0, 256)
	d.branches(work.Branches)
	d.number(len(work.Steps))
	for i, step := range work.Steps {
		d.text(work.StepName(i))
		d.branches([]protocol.Branch{{Agent: step.Agent, Op: step.Op, Args: step.Args}})
		d.branches(step.Branches)
		d.branches(step.Undo)
		d.text(fmt.Sprintf("%t %t %t %q", step.Pivot, step.NoCompensation, step.After == nil, step.After))
		if step.When != nil || step.Waits() || step.Function != nil {
			// Canonical treats a bare null as an empty object, but as conditions the two differ. So the condition
			// is wrapped in a list.
			d.text(fmt.Sprintf("%d %q %s", step.Sleep, step.Signal, payload.Canonical(slices.Concat([]byte("["), step.When, []byte("]")))))
			d.function(step.Function)
		}
	}
	d.number(len(work.Publish))
	for _, message := range work.Publish {
		d.text(message.Subject)
		d.text(payload.Canonical(message.Data))
		d.text(string(message.Bytes))
		d.text(fmt.Sprintf("%q", message.Header))
	}
	d.function(work.Function)
	sum := sha256.Sum256(d)
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

type digest []byte

func (d *digest) number(n int) { *d = binary.AppendVarint(*d, int64(n)) }

func (d *digest) text(text string) {
	d.number(len(text))
	*d = append(*d, text...)
}

func (d *digest) branches(branches []protocol.Branch) {
	d.number(len(branches))
	for _, b := range branches {
		d.text(b.Agent)
		d.text(b.Op)
		d.text(payload.Canonical(b.Args))
	}
}

func (d *digest) function(function *protocol.Branch) {
	if function != nil {
		d.branches([]protocol.Branch{*function})
	}
}
