// Package spare keeps large values of the hot path for another use.
package spare

// List is not safe for concurrent use. Its zero value is empty.
type List[T any] []*T

const limit = 2048

// Take gives a zero value.
func (l *List[T]) Take() *T {
	last := len(*l) - 1
	if last < 0 {
		return new(T)
	}
	value := (*l)[last]
	*l = (*l)[:last]
	return value
}

// Put takes a value that nothing points into any more.
func (l *List[T]) Put(value *T) {
	if len(*l) < limit {
		var zero T
		*value = zero
		*l = append(*l, value)
	}
}
