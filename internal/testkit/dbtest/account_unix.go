//go:build unix

package dbtest

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"
)

// account is the user that a server runs as. Nil is the current user.
type account syscall.Credential

// serverAccount chooses another user for root, whom the servers refuse.
func serverAccount() (*account, error) {
	if os.Geteuid() != 0 {
		return nil, nil //nolint:nilnil // Nil is the current user, as for exec.
	}
	nobody, err := user.Lookup("nobody")
	if err != nil {
		return nil, fmt.Errorf("find an unprivileged user: %w", err)
	}
	// The ids are negative on macOS.
	uid, uidErr := strconv.ParseInt(nobody.Uid, 10, 64)
	gid, gidErr := strconv.ParseInt(nobody.Gid, 10, 64)
	return &account{Uid: uint32(uid), Gid: uint32(gid)}, errors.Join(uidErr, gidErr) //nolint:gosec // A negative id is meant to wrap.
}

func (a *account) own(dir string) error {
	if a == nil {
		return nil
	}
	return os.Chown(dir, int(a.Uid), int(a.Gid))
}

func (a *account) attributes(quit syscall.Signal) *syscall.SysProcAttr {
	attributes := &syscall.SysProcAttr{Credential: (*syscall.Credential)(a)}
	dieWithParent(attributes, quit)
	return attributes
}
