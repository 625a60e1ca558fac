package httpop

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/klauspost/compress/zstd"
	"golang.org/x/text/encoding/htmlindex"

	"github.com/syncpoint-go/syncpoint/internal/program/textfile"
	"github.com/syncpoint-go/syncpoint/internal/wire/payload"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// maxBodyBytes is room for a result in UTF-32. It holds before and after unpacking.
const maxBodyBytes = 4*protocol.MaxResultBytes + 4

var errTooLarge = fmt.Errorf("it has more than %d bytes", protocol.MaxResultBytes)

// result gives null for an empty body. Its error is no refusal, as the work has been done.
func (a answer) result() (json.RawMessage, error) {
	body, err := a.text()
	switch {
	case err != nil:
	case len(bytes.TrimSpace(body)) == 0:
		return json.RawMessage("null"), nil
	case len(body) > protocol.MaxResultBytes:
		err = errTooLarge
	case !json.Valid(body):
		err = errors.New("it is not JSON")
	case payload.Depth(body) > protocol.MaxNesting:
		err = fmt.Errorf("it nests deeper than %d levels", protocol.MaxNesting)
	default:
		return body, nil
	}
	return nil, fmt.Errorf("the body of the service's answer cannot be read: %w", err)
}

// text gives the body unpacked, and in UTF-8.
func (a answer) text() (body []byte, err error) {
	codings := strings.Split(strings.ToLower(strings.Join(a.header.Values("Content-Encoding"), ",")), ",")
	body = a.body
	for _, coding := range slices.Backward(codings[:min(len(codings), 4)]) {
		if err == nil && len(body) > 0 && len(body) <= maxBodyBytes {
			body, err = unpack(strings.TrimSpace(coding), body)
		}
	}
	if err != nil {
		return nil, err
	} else if len(body) > maxBodyBytes {
		return nil, errTooLarge
	}
	// Services often name a code page and send UTF-8, so the name counts only for what is not Unicode.
	text, err := io.ReadAll(textfile.NewReader(bytes.NewReader(body)))
	_, parameters, _ := mime.ParseMediaType(a.header.Get("Content-Type"))
	if named, unknown := htmlindex.Get(parameters["charset"]); err != nil && unknown == nil {
		if text, err = named.NewDecoder().Bytes(body); bytes.ContainsRune(text, utf8.RuneError) {
			err = errors.New("it is not text in the charset that it names")
		}
	}
	return text, err
}

func unpack(coding string, packed []byte) ([]byte, error) {
	var reader io.Reader
	var err error
	switch coding {
	case "", "identity":
		return packed, nil
	case "gzip", "x-gzip":
		reader, err = gzip.NewReader(bytes.NewReader(packed))
	case "deflate":
		// Some servers leave out the zlib wrapper that the standard asks for.
		if reader, err = zlib.NewReader(bytes.NewReader(packed)); err != nil {
			reader, err = flate.NewReader(bytes.NewReader(packed)), nil
		}
	case "zstd":
		var decoder *zstd.Decoder
		decoder, err = zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
		if err == nil {
			defer decoder.Close()
			reader = decoder
		}
	default:
		err = fmt.Errorf("its Content-Encoding is %.20q, and not gzip, deflate or zstd", coding)
	}
	if err != nil {
		return nil, err
	}
	return io.ReadAll(io.LimitReader(reader, maxBodyBytes+1))
}
