//go:build !unix

package proctest

import "errors"

// Pause fails, as only Unix has SIGSTOP.
func (p *Process) Pause() error { return errors.ErrUnsupported }

// Resume fails, as only Unix has SIGCONT.
func (p *Process) Resume() error { return errors.ErrUnsupported }
