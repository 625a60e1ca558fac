package engine

// spares has values that can be used again. Sends and notes are most of what a transaction would allocate.
type spares[T any] []*T

const maxSpares = 2048

// take gives a zero value.
func (s *spares[T]) take() *T {
	last := len(*s) - 1
	if last < 0 {
		return new(T)
	}
	value := (*s)[last]
	*s = (*s)[:last]
	return value
}

func (s *spares[T]) put(value *T) {
	if len(*s) < maxSpares {
		var zero T
		*value = zero
		*s = append(*s, value)
	}
}

// Recycle takes back an effect that the driver has carried out, and keeps no pointer into.
// A driver need not call it.
func (e *Engine) Recycle(effect Effect) {
	switch effect := effect.(type) {
	case *Send:
		e.outbox.sends.put(effect)
	case *Note:
		e.outbox.notes.put(effect)
	}
}
