package jetstream

import (
	"bytes"
	"fmt"

	"github.com/klauspost/compress/s2"
)

// The entries of a frame have much in common, so a frame with packFrom entries or more is compressed. Smaller
// frames stay plain text.
const (
	encodingHeader = "Syncpoint-Encoding"
	encodingS2     = "s2"
	packFrom       = 16
)

// pack returns what to store for the entries, and the value of encodingHeader.
func pack(entries, room []byte) (data []byte, encoding string) {
	if bytes.Count(entries, []byte{'\n'}) >= packFrom {
		if packed := s2.Encode(room, entries); len(packed) < len(entries) {
			return packed, encodingS2
		}
	}
	return entries, ""
}

func unpack(data []byte, encoding string) ([]byte, error) {
	if encoding == "" {
		return data, nil
	}
	if encoding != encodingS2 {
		return nil, fmt.Errorf("this release does not know the encoding %.20q", encoding)
	}
	if size, err := s2.DecodedLen(data); err == nil && size > MaxJournalFrameBytes {
		return nil, fmt.Errorf("it claims to hold %d bytes, and the limit is %d", size, MaxJournalFrameBytes)
	}
	return s2.Decode(nil, data)
}
