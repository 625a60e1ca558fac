//go:build unix

package proctest

import "syscall"

// Pause freezes the process with SIGSTOP. Its connections stay open.
func (p *Process) Pause() error { return p.signal(syscall.SIGSTOP) }

// Resume wakes the process with SIGCONT.
func (p *Process) Resume() error { return p.signal(syscall.SIGCONT) }
