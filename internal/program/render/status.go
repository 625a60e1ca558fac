package render

import (
	"io"
	"sync"
)

// Status is a stream of messages that, on a terminal, ends in a line which is redrawn in place.
// It is safe for concurrent use.
type Status struct {
	out      io.Writer
	terminal bool

	mu    sync.Mutex
	shown bool
}

// NewStatus makes a Status.
func NewStatus(out io.Writer) *Status { return &Status{out: out, terminal: takesCodes(out)} }

// Terminal reports whether [Status.Show] shows anything.
func (s *Status) Terminal() bool { return s.terminal }

// Write writes a message where the line was.
func (s *Status) Write(data []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draw("")
	return s.out.Write(data)
}

// Show replaces the line. An empty text removes it.
func (s *Status) Show(text string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draw(text)
}

func (s *Status) draw(text string) {
	const eraseLine = "\r\x1b[K"
	if s.terminal && (s.shown || text != "") {
		_, _ = io.WriteString(s.out, eraseLine+Escape(text))
		s.shown = text != ""
	}
}
