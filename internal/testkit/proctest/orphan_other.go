//go:build !linux

package proctest

import "syscall"

// dieWithParent does nothing, as only Linux offers it.
func dieWithParent() *syscall.SysProcAttr { return nil }
