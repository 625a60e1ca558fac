//go:build !unix

package dbtest

import "syscall"

// account is the user that a server runs as: here always the current one.
type account struct{}

func serverAccount() (*account, error) { return &account{}, nil }

func (*account) own(string) error { return nil }

func (*account) attributes(quit syscall.Signal) *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{}
	dieWithParent(attributes, quit)
	return attributes
}
