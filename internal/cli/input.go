package cli

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/syncpoint-go/syncpoint/internal/txfile"
)

// input is a source of transactions.
type input struct {
	name   string
	source io.Reader
	// opened is nil for standard input, which is not ours to close.
	opened *os.File
}

func openInput(path string, stdin io.Reader) (input, error) {
	if path == "-" {
		return input{name: "standard input", source: stdin}, nil
	}
	file, err := os.Open(path) //nolint:gosec // Reading the user's file is the command's job.
	return input{name: path, source: file, opened: file}, err
}

func (in input) close() {
	if in.opened != nil {
		_ = in.opened.Close()
	}
}

// check reads a regular file to its end and rewinds it, so that a bad file changes nothing.
// A pipe cannot be read twice, and is checked as it comes.
func (in input) check(ctx context.Context) error {
	file, isFile := in.source.(*os.File)
	if !isFile {
		return nil
	}
	info, err := file.Stat()
	switch {
	case err != nil:
		return err
	case info.IsDir():
		return fmt.Errorf("%s is a folder: give a file of transactions", in.name)
	case !info.Mode().IsRegular():
		return nil
	}
	start, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return err
	}
	for _, err := range txfile.Rows(in.name, file) {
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

// arrival is a row, or the error that ends the input.
type arrival struct {
	row txfile.Row
	err error
}

// stream reads on a goroutine of its own, as nothing can interrupt a read of standard input.
func (in input) stream(ctx context.Context) <-chan arrival {
	arrivals := make(chan arrival)
	go func() {
		for row, err := range txfile.Rows(in.name, in.source) {
			select {
			case arrivals <- arrival{row, err}:
			case <-ctx.Done():
				return
			}
		}
		// Only the real end closes the channel, so an interrupted run is never taken for a whole one.
		close(arrivals)
	}()
	return arrivals
}
