package serve

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
)

// lockFolder makes the folder, and keeps other processes out of it until Close or this one's
// death. NATS takes no lock, and two servers on the same files would corrupt the journal.
func lockFolder(dir string) (io.Closer, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the data folder: %w", err)
	}
	// An empty bbolt file is an operating-system lock on every platform. The wait is for a
	// predecessor that has just been killed.
	path := filepath.Join(dir, "lock")
	lock, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second})
	if errors.Is(err, bolterrors.ErrTimeout) {
		return nil, fmt.Errorf("the data folder %s is in use by another coordinator: "+
			"stop that one, or give this one its own with --data", dir)
	}
	if err != nil {
		return nil, fmt.Errorf("lock the data folder with %s, which holds no data and can be deleted if it is damaged: %w", path, err)
	}
	return lock, nil
}
