package batch

import (
	"bytes"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// digest names one row at its place, or a set of rows. It is to notice accidents: whoever can
// edit the file can submit anything anyway. Digests are stored, so what goes into one must
// never change.
type digest [14]byte

// shortDigest is what a mark has room for, of each row that it names by itself.
type shortDigest [4]byte

func (d digest) short() shortDigest { return shortDigest(d[:]) }

// add rolls a row into the hash of a set. Parallel rows finish in any order, so the order makes
// no difference; each row's own digest has its number.
func (d *digest) add(row digest) { subtle.XORBytes(d[:], d[:], row[:]) }

// digestOf hashes what the row says, not how: encoding, line ends, syntax, spacing and the order
// of keys make no difference. The origin keeps a forgotten job's commits from passing for ours.
func digestOf(origin string, row txfile.Row) (digest, error) {
	encoded, err := json.Marshal(row.Transaction)
	if err != nil {
		return digest{}, err
	}
	decoder := json.NewDecoder(bytes.NewReader(encoded))
	decoder.UseNumber()
	var content any
	if err := decoder.Decode(&content); err != nil {
		return digest{}, err
	}
	if encoded, err = json.Marshal([]any{origin, row.Number, content}); err != nil {
		return digest{}, err
	}
	sum := sha256.Sum256(encoded)
	return digest(sum[:]), nil
}

// mark is how a batch stood when one row started.
type mark struct {
	// label is the row's own commit_id.
	label string
	row   uint64
	own   shortDigest
	// sum covers this row and all earlier rows, except the rows in open.
	sum digest
	// open has the earlier rows that had no outcome yet. They stay out of the sum, because such a row may turn
	// out to be invalid, and correcting it does not change finished work.
	open map[uint64]shortDigest
}

const (
	markHeadBytes = len(digest{}) + len(shortDigest{})
	// An open row is stored as its distance from the mark's row, and its short digest.
	markOpenBytes = 2 + len(shortDigest{})
)

// String gives the commit identification, such as "invoice 17 [row 3 n4bQgYhMfWWaL-qgxVrQFaO_]".
func (m mark) String() string {
	data := slices.Concat(m.sum[:], m.own[:])
	for _, number := range slices.Sorted(maps.Keys(m.open)) {
		short := m.open[number]
		distance := uint16(m.row - number) //nolint:gosec // It is within the job's window.
		data = append(binary.BigEndian.AppendUint16(data, distance), short[:]...)
	}
	tag := fmt.Sprintf("[row %d %s]", m.row, base64.RawURLEncoding.EncodeToString(data))
	if m.label == "" {
		return tag
	}
	return m.label + " " + tag
}

// overflow says why the mark is too long for a commit identification, and is empty if it is not.
func (m mark) overflow() string {
	excess := len(m.String()) - protocol.MaxCommitIDBytes
	if excess <= 0 {
		return ""
	}
	return fmt.Sprintf("commit_id has %d bytes, and in a job this row has room for %d", len(m.label), len(m.label)-excess)
}

// CheckRow gives the error with which any run of a job would stop at a row that is otherwise valid.
func CheckRow(source string, row txfile.Row) error {
	if message := (mark{label: row.CommitID, row: uint64(row.Number)}).overflow(); message != "" { //nolint:gosec // Rows count from one.
		return &txfile.Error{File: source, Line: row.Line, Message: message}
	}
	return nil
}

var markTag = regexp.MustCompile(`\[row ([1-9][0-9]*) ([\w-]+)\]$`)

func parseMark(identification string) (m mark, ok bool) {
	parts := markTag.FindStringSubmatch(identification)
	if parts == nil {
		return mark{}, false
	}
	row, err := strconv.ParseUint(parts[1], 10, 64)
	if err != nil {
		return mark{}, false
	}
	data, err := base64.RawURLEncoding.DecodeString(parts[2])
	if err != nil || len(data) < markHeadBytes || (len(data)-markHeadBytes)%markOpenBytes != 0 {
		return mark{}, false
	}
	m = mark{
		label: strings.TrimSuffix(strings.TrimSuffix(identification, parts[0]), " "),
		row:   row, sum: digest(data), own: shortDigest(data[len(digest{}):]), open: map[uint64]shortDigest{},
	}
	for entry := range slices.Chunk(data[markHeadBytes:], markOpenBytes) {
		m.open[row-uint64(binary.BigEndian.Uint16(entry))] = shortDigest(entry[2:])
	}
	return m, true
}
