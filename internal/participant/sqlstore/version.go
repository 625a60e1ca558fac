package sqlstore

import (
	"context"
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

// CheckMySQLLog says whether a server's settings let it prepare. Format is its binlog_format, or
// empty if it has no binary log.
func CheckMySQLLog(version, format string) (canPrepare bool, err error) {
	if format == "STATEMENT" {
		return false, fmt.Errorf("%w: binlog_format is STATEMENT, which cannot log the agent's READ COMMITTED transactions: "+
			"set it to ROW or MIXED", resource.ErrIncompatible)
	}
	// Until 8.0.30, a crash can leave MySQL's tables and its log at odds about a prepared transaction.
	var major, minor, patch int
	_, _ = fmt.Sscanf(version, "%d.%d.%d", &major, &minor, &patch)
	return format == "" || strings.Contains(version, "MariaDB") || major*10000+minor*100+patch >= 8_00_30, nil
}

// MySQLLogFormat gives the format for CheckMySQLLog.
func MySQLLogFormat(ctx context.Context, tx Tx) (format string, err error) {
	err = tx.QueryRowContext(ctx, "SELECT IF(@@log_bin, @@binlog_format, '')").Scan(&format)
	return format, err
}
