//go:build !linux

package dbtest

import (
	"os"
	"syscall"
)

// dieWithParent does nothing, as only Linux offers it.
func dieWithParent(*syscall.SysProcAttr, syscall.Signal) {}

// killFamily kills a process. PostgreSQL's children notice, and end by themselves.
func killFamily(parent *os.Process) { _ = parent.Kill() }
