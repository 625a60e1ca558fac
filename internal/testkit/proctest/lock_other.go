//go:build !unix

package proctest

// lock does nothing, so two processes may both link the same program.
func lock(string) (unlock func(), err error) { return func() {}, nil }
