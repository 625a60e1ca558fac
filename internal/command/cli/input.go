package cli

import (
	"context"
	"fmt"
	"io"
	"iter"
	"os"
	"sync/atomic"

	"github.com/syncpoint-go/syncpoint/internal/program/txfile"
)

// File says where a submit finds its transactions.
type File struct {
	// Path is "-" for Stdin.
	Path  string
	Stdin io.Reader
	// Template is the path of a template, which makes the file CSV. Encoding and Decimal go with it.
	Template, Encoding, Decimal string
}

// input is a source of transactions.
type input struct {
	name   string
	source io.Reader
	// opened is nil for standard input, which is not ours to close.
	opened *os.File
	// regular is the source if that is a regular file, which has a size.
	regular  *os.File
	size     int64
	consumed atomic.Int64
	// table is nil unless the source is CSV.
	table *txfile.Table
}

func (s *Session) open(file File) (*input, error) {
	table, err := tableOf(file)
	if err != nil {
		return nil, err
	}
	in, err := openInput(file.Path, file.Stdin)
	if err == nil && table != nil {
		// A file that is checked first is read twice, and gives each note twice.
		noted := map[string]bool{}
		table.Note = func(text string) {
			if !noted[text] {
				noted[text] = true
				s.notef("%s", text)
			}
		}
		in.table = table
	}
	return in, err
}

func openInput(path string, stdin io.Reader) (*input, error) {
	in := &input{name: "standard input", source: stdin}
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		in.name, in.source, in.opened = path, file, file
	}
	file, isFile := in.source.(*os.File)
	if !isFile {
		return in, nil
	}
	info, err := file.Stat()
	if err == nil && info.IsDir() {
		err = fmt.Errorf("%s is a folder: give a file of transactions", in.name)
	}
	if err != nil {
		in.close()
		return nil, err
	}
	if info.Mode().IsRegular() {
		in.regular, in.size = file, info.Size()
	}
	return in, nil
}

func (in *input) close() {
	if in.opened != nil {
		_ = in.opened.Close()
	}
}

// check reads a regular file to its end and rewinds it, so that a bad file changes nothing.
// A pipe cannot be read twice, and is checked as it comes.
func (in *input) check(ctx context.Context) error {
	file := in.regular
	if file == nil {
		return nil
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	for _, err := range in.rowsOf(file) {
		if err != nil {
			return fmt.Errorf("%w; nothing was submitted", err)
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%w; nothing was submitted", stopped(ctx))
		}
	}
	_, err = file.Seek(start, io.SeekStart)
	return err
}

// Read counts what has been read, for the progress line.
func (in *input) Read(buffer []byte) (int, error) {
	n, err := in.source.Read(buffer)
	in.consumed.Add(int64(n))
	return n, err
}

func (in *input) rows() iter.Seq2[txfile.Row, error] { return in.rowsOf(in) }

func (in *input) rowsOf(source io.Reader) iter.Seq2[txfile.Row, error] {
	if in.table != nil {
		return in.table.Rows(in.name, source)
	}
	return txfile.Rows(in.name, source)
}
