// Package fence appends to a log that may have rival writers, over a link that may lose
// requests and replies. The journal uses it on JetStream, and the simulator on its model of that.
package fence

import "errors"

// ErrFenced says that another writer has appended, or that the log is no longer the one that was read.
var ErrFenced = errors.New("the journal has another writer")

// Holder says which writer has stored a sequence of the log.
type Holder int

// The values of Holder.
const (
	// Undecided is a sequence that is still free, or that could not be read.
	Undecided Holder = iota
	Self
	// Other also stands for a log that has lost or trimmed the sequence.
	Other
)

// Log is the log, as one append sees it.
type Log interface {
	// Publish stores the frame only if the log ends at the given sequence. A nil error means that the frame is
	// stored. After an error, this copy or an earlier one may still be stored, now or later.
	Publish(after uint64) error
	// Holder asks the log's leader about a sequence.
	Holder(sequence uint64) Holder
	// Pause waits before the next try. Its error ends the append, whose result is then unknown.
	Pause(cause error) error
}

// Append stores a frame at the sequence, which must follow the last sequence that the writer knows. A publish that
// fails has an unknown result, so Append goes on until it has read back who holds the sequence. Every copy names
// the same sequence, so at most one copy is stored.
func Append(log Log, sequence uint64) error {
	for {
		err := log.Publish(sequence - 1)
		if err == nil {
			return nil
		}
		switch log.Holder(sequence) {
		case Self:
			return nil
		case Other:
			return ErrFenced
		}
		if err := log.Pause(err); err != nil {
			return err
		}
	}
}
