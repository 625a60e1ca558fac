package sqlstore

import (
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/agent/resource"
)

// CheckPostgresVersion takes the server's server_version_num.
func CheckPostgresVersion(version int) error {
	if version < 13_00_00 {
		return fmt.Errorf("%w: the server has version %d: use 13 or later", resource.ErrIncompatible, version/1_00_00)
	}
	return nil
}

// CheckMySQLVersion refuses servers that lack SKIP LOCKED. Among them are all that roll
// back a prepared branch when its connection closes.
func CheckMySQLVersion(version string) error {
	var major, minor int
	if _, err := fmt.Sscanf(version, "%d.%d", &major, &minor); err != nil {
		return fmt.Errorf("read the server's version %q: %w", version, err)
	}
	oldest := 8_00
	if strings.Contains(version, "MariaDB") {
		oldest = 10_06
	}
	if major*100+minor < oldest {
		return fmt.Errorf("%w: the server has version %s: use MariaDB 10.6, MySQL 8.0 or later", resource.ErrIncompatible, version)
	}
	return nil
}
