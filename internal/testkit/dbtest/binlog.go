package dbtest

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// BinaryLog has the options that give MariaDB a binary log that it syncs at each commit.
var BinaryLog = []string{
	"--log-bin=binlog", "--sync-binlog=1", "--binlog-format=ROW", "--server-id=1", "--innodb-flush-log-at-trx-commit=1",
}

// Log is what a binary log says of one table.
type Log struct {
	// Inserted has the rows whose inserts were committed, each as its values with spaces between.
	Inserted []string
	// Unended names the XA transactions that were prepared, and neither committed nor rolled back.
	Unended []string
}

// ReadLog reads the binary log of a server that was started with [BinaryLog].
func (s *Server) ReadLog(ctx context.Context, table string) (Log, error) {
	reader, err := findProgram(MariaDBOrMySQL("mariadb-binlog", filepath.Join(filepath.Dir(os.Getenv(mysqlVariable)), "mysqlbinlog")))
	if err != nil {
		return Log{}, err
	}
	// MariaDB 11.4 and later keep an index beside each file, whose name ends in .idx.
	files, _ := filepath.Glob(filepath.Join(s.dir, "data", "binlog.*[0-9]"))
	args := append([]string{"--no-defaults", "--verbose", "--base64-output=decode-rows"}, files...)
	//nolint:gosec // The program is the server's own reader.
	text, err := exec.CommandContext(ctx, reader, args...).Output()
	if err != nil {
		return Log{}, fmt.Errorf("read the binary log: %w", err)
	}
	return parseLog(string(text), table), nil
}

func parseLog(text, table string) (log Log) {
	var rows []string
	prepared, inserting := map[string][]string{}, false
	for line := range strings.Lines(text) {
		line = strings.TrimSpace(strings.TrimSuffix(strings.TrimSpace(line), "/*!*/;"))
		words := strings.SplitN(line, " ", 3)
		xid := words[len(words)-1]
		switch {
		case line == "START TRANSACTION", line == "BEGIN", strings.HasPrefix(line, "XA START "):
			rows = nil
		case line == "COMMIT":
			log.Inserted, rows = append(log.Inserted, rows...), nil
		case strings.HasPrefix(line, "XA PREPARE "):
			prepared[xid], rows = rows, nil
		case strings.HasPrefix(line, "XA COMMIT "):
			log.Inserted = append(log.Inserted, prepared[xid]...)
			delete(prepared, xid)
		case strings.HasPrefix(line, "XA ROLLBACK "):
			delete(prepared, xid)
		case strings.HasPrefix(line, "###   @") && inserting:
			_, value, _ := strings.Cut(line, "=")
			// A negative number is followed by its unsigned reading.
			value, _, _ = strings.Cut(value, " (")
			rows[len(rows)-1] = strings.TrimSpace(rows[len(rows)-1] + " " + strings.Trim(value, "'"))
		case strings.HasPrefix(line, "### ") && line != "### SET":
			if inserting = strings.HasPrefix(line, "### INSERT INTO ") && strings.HasSuffix(line, ".`"+table+"`"); inserting {
				rows = append(rows, "")
			}
		}
	}
	log.Unended = slices.Sorted(maps.Keys(prepared))
	return log
}
