package postgres

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/syncpoint-go/syncpoint/agent/resource"
	"github.com/syncpoint-go/syncpoint/internal/participant/sqlstore"
)

// database/sql drops the warning that a commit's wait for the standbys was cancelled. So a commit
// counts only once pg_stat_replication shows that they have the log up to a later position.

const (
	// serverRun tells this run of the server from the one that a pooler reaches after a failover.
	serverRun = "extract(epoch FROM pg_postmaster_start_time())::text"

	standbysWanted = `coalesce(substring(lower(current_setting('synchronous_standby_names')) ` +
		`FROM '^[[:space:]]*(?:first|any)?[[:space:]]*([0-9]+)[[:space:]]*[(]')::int, 1)`

	// standbysHave takes a position in the log and a run of the server.
	standbysHave = "SELECT " + serverRun + " = %[2]s AND (NOT " + hasStandbys + " OR count(*) >= " + standbysWanted + ")" +
		" FROM pg_stat_replication WHERE sync_state IN ('sync', 'quorum') AND flush_lsn >= %[1]s::pg_lsn"

	// confirmWait is for standbys that have the commit already, unless its wait was cancelled.
	confirmWait = 2 * time.Second
)

// commitAndConfirm runs a query that commits, and fails unless the standbys are seen to have that.
func commitAndConfirm(ctx context.Context, conn SQLTx, commit query) error {
	var run string
	if err := runSQL(ctx, conn, ask("SELECT "+serverRun+" WHERE "+hasStandbys+" AND "+commit.waitsIf).into(&run)); err != nil {
		return err
	}
	if err := runSQL(ctx, conn, commit); err != nil || run == "" {
		return err
	}
	if err := confirm(ctx, conn, run); err != nil {
		// The cause is not wrapped, as the server's code in it would pass for a verdict on the work.
		return errors.New("it has committed, and a failover could still lose that: " + err.Error())
	}
	return nil
}

func confirm(ctx context.Context, conn SQLTx, run string) error {
	var position string
	if err := runSQL(ctx, conn, ask("SELECT pg_current_wal_flush_lsn()::text").into(&position)); err != nil {
		return err
	}
	err := sqlstore.WhileBusy(ctx, confirmWait, func() error {
		// As Exec, a text without arguments is one message, which no pooler parts and no driver keeps.
		var found int64
		err := runSQL(ctx, conn, ask("SELECT WHERE ("+fmt.Sprintf(standbysHave, quote(position), quote(run))+")").counting(&found))
		if err == nil && found == 0 {
			return resource.ErrBusy
		}
		return err
	})
	if !errors.Is(err, resource.ErrBusy) {
		return err
	}
	if err := checkSeesStandbys(ctx, sqlLink(conn)); err != nil {
		return err
	}
	return errors.New("the synchronous standbys do not have it yet")
}

// checkSeesStandbys fails if there are standbys to confirm, and pg_stat_replication hides them.
func checkSeesStandbys(ctx context.Context, send link) error {
	var role string
	err := send(ctx, ask("SELECT quote_ident(current_user) WHERE "+hasStandbys+
		" AND NOT pg_has_role('pg_read_all_stats', 'USAGE')").into(&role))
	if role != "" {
		return fmt.Errorf("%w: through database/sql, the agent must see how far the synchronous standbys are: "+
			"run GRANT pg_read_all_stats TO %s, or use postgres.New",
			resource.ErrIncompatible, role)
	}
	return err
}
