package format

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Digest names the content of a transaction: its work, without its options. The
// order of keys, white space and escapes in arguments make no difference. Digests
// are stored, so what goes into one must never change.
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
	}
	d.number(len(work.Publish))
	for _, message := range work.Publish {
		d.text(message.Subject)
		d.text(Canonical(message.Data))
		d.text(string(message.Bytes))
		d.text(fmt.Sprintf("%q", message.Header))
	}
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
		d.text(Canonical(b.Args))
	}
}

// Canonical rewrites valid JSON with sorted keys and numbers as they were written.
func Canonical(args json.RawMessage) string {
	text := cmp.Or(string(args), "null")
	if text == "null" || text == "{}" {
		return "{}"
	}
	decoder := json.NewDecoder(bytes.NewReader(args))
	decoder.UseNumber()
	var value any
	if decoder.Decode(&value) != nil {
		return text
	}
	sorted, err := json.Marshal(value)
	if err != nil {
		return text
	}
	return string(sorted)
}
