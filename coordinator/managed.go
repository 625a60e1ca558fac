package coordinator

import (
	"context"

	"github.com/syncpoint-go/syncpoint/protocol"
)

// Manager lets an outside transaction manager treat Syncpoint as one of its resources, with the
// verbs of X/Open. The manager's XID, as text, is the transaction's id. Start and End are called
// where the work is done, and the rest from any process.
type Manager struct {
	client *Client
	job    *Job
}

// Manager returns the interface for an outside transaction manager.
func (c *Client) Manager() Manager { return Manager{client: c} }

// Start begins the work of an XID. The timeout of the options also bounds the time from End to
// Prepare.
func (m Manager) Start(ctx context.Context, xid string, options protocol.Options) (*Conversation, error) {
	if xid == "" {
		return nil, protocol.Errorf(protocol.CodeInvalid, "", "the XID is empty")
	}
	request := &protocol.Request{Transaction: &protocol.Transaction{ID: xid, Options: options}, Managed: true}
	if m.job != nil {
		request.Job = m.job.run()
	}
	return rejectEnded(m.client.begin(ctx, request, m.job))
}

// End ends the work. The transaction is then idle, and outlives this process and its job.
func (m Manager) End(ctx context.Context, v *Conversation) error {
	return v.whileOpen(func() error {
		if v.role != managed || v.rest.HasWork() {
			return protocol.Errorf(protocol.CodeWrongState, v.id, "End needs a conversation from Start, with no work left for its commit")
		}
		response, err := m.client.caller.Call(ctx, v.shard, v.request(protocol.VerbIdle))
		result, err := resultOf(v.id, response, err)
		if err != nil {
			return err
		}
		v.end(result)
		if v.job != nil {
			v.job.untrack(v)
		}
		if result.Outcome != protocol.Pending {
			return result.Err()
		}
		return nil
	})
}

// Prepare returns the transaction's vote. After protocol.VoteYes the transaction is in doubt until Commit or
// Rollback, across any restarts. A no vote comes with an error that carries the reason.
func (m Manager) Prepare(ctx context.Context, xid string) (protocol.Vote, error) {
	result, err := m.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbPrepare, ID: xid})
	switch {
	case err != nil:
		return protocol.VoteNo, err
	case result.State == protocol.StateReadOnly:
		return protocol.VoteReadOnly, nil
	case result.State == protocol.StatePrepared || result.Outcome == protocol.Committed:
		return protocol.VoteYes, nil
	}
	return protocol.VoteNo, result.Err()
}

// Commit commits a prepared transaction, or an idle one in one phase. If a rollback was forced
// meanwhile, the error is [protocol.ErrDamaged].
func (m Manager) Commit(ctx context.Context, xid string) (protocol.Result, error) {
	result, err := m.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbCommit, ID: xid})
	if err != nil {
		return result, err
	}
	return result, result.Err()
}

// Rollback rolls the transaction back. It returns a nil error if the outcome is a rollback.
func (m Manager) Rollback(ctx context.Context, xid string) (protocol.Result, error) {
	result, err := m.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbRollback, ID: xid})
	switch {
	case err != nil || result.Outcome == protocol.RolledBack:
		return result, err
	case result.Outcome == protocol.Committed:
		return result, protocol.Errorf(protocol.CodeWrongState, xid, "it has committed")
	}
	return result, result.Err()
}

// Recover lists the XIDs that are prepared, or that were forced and not yet forgotten.
func (m Manager) Recover(ctx context.Context) ([]string, error) {
	var xids []string
	for result, err := range m.client.All(ctx, protocol.Filter{Managed: true}) {
		if err != nil {
			return nil, err
		}
		xids = append(xids, result.ID)
	}
	return xids, nil
}

// Forget removes a forced transaction from the list that Recover returns.
func (m Manager) Forget(ctx context.Context, xid string) error {
	_, err := m.client.requestByID(ctx, &protocol.Request{Verb: protocol.VerbRelease, ID: xid})
	return err
}
