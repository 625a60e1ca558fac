package mysql

import (
	"context"
	"fmt"
	"strings"

	"github.com/syncpoint-go/syncpoint/internal/participant/mysqlerr"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
	"github.com/syncpoint-go/syncpoint/protocol"
)

// xids names one owner's branches, in two parts of at most 64 bytes:
//
//	'syncpoint:<owner's digest>:<attempt>', '<journal>:<shard>:<branch>'
type xids struct{ prefix string }

// newXIDs takes the database into the digest, since the names are server-wide.
func newXIDs(database, owner string) xids {
	return xids{prefix: "syncpoint:" + sqlstore.Digest(database, owner) + ":"}
}

// format gives the name as XA statements take it. The key must have been checked.
func (x xids) format(key protocol.BranchKey) string {
	return fmt.Sprintf("'%s%s', '%s:%d:%s'", x.prefix, key.Attempt, key.Journal, key.Shard, key.Branch)
}

// decision gives the statement that ends a prepared branch.
func (x xids) decision(key protocol.BranchKey, commit bool) string {
	if commit {
		return "XA COMMIT " + x.format(key)
	}
	return "XA ROLLBACK " + x.format(key)
}

// list gives the owner's prepared branches, with or without a connection.
func (x xids) list(ctx context.Context, tx Tx) ([]protocol.BranchKey, error) {
	type listed struct {
		format, firstLength, secondLength int64
		data                              string
	}
	all, err := sqlstore.Collect(ctx, tx, func(l *listed) []any {
		return []any{&l.format, &l.firstLength, &l.secondLength, &l.data}
	}, "XA RECOVER")
	if mysqlerr.Number(err) == codeXAFailed {
		// That is all that MySQL says to an account without the right.
		return nil, fmt.Errorf("XA RECOVER needs a right on MySQL: run GRANT XA_RECOVER_ADMIN ON *.* for the agent's account: %w", err)
	}
	if err != nil {
		return nil, fmt.Errorf("XA RECOVER: %w", err)
	}
	var keys []protocol.BranchKey
	for _, l := range all {
		split := min(int(l.firstLength), len(l.data))
		attempt, ours := strings.CutPrefix(l.data[:split], x.prefix)
		if !ours {
			continue
		}
		journal, rest, _ := strings.Cut(l.data[split:], ":")
		shard, branch, _ := strings.Cut(rest, ":")
		key, ok := sqlstore.ParseKey(journal, shard, attempt, branch)
		if !ok {
			return nil, fmt.Errorf("prepared branch %q has a name of an unknown format: finish it with the release that prepared it",
				l.data)
		}
		keys = append(keys, key)
	}
	return keys, nil
}
