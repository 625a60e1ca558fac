package proctest

import "os"

// Interrupt sends SIGINT, as Ctrl-C does.
func (p *Process) Interrupt() error { return p.signal(os.Interrupt) }
