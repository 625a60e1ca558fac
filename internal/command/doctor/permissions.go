package doctor

import (
	"context"
	"encoding/json"
	"slices"
	"strings"

	"github.com/nats-io/nats.go"

	"github.com/syncpoint-go/syncpoint/subjects"
)

const (
	shippedSet = "deploy/permissions/accounts.conf"
	userInfo   = "$SYS.REQ.USER.INFO"
)

// rights are a login's permissions, as the server tells them.
type rights struct {
	Publish   rule      `json:"publish"`
	Subscribe rule      `json:"subscribe"`
	Responses *struct{} `json:"responses"`
}

type rule struct {
	Allow []string `json:"allow"`
	Deny  []string `json:"deny"`
}

func (r rule) allows(subject string) bool {
	covers := func(pattern string) bool { return subjects.Matches(pattern, subject) }
	return (r.Allow == nil || slices.ContainsFunc(r.Allow, covers)) && !slices.ContainsFunc(r.Deny, covers)
}

func (r rule) lacks(needed ...string) []string {
	return slices.DeleteFunc(slices.Clone(needed), r.allows)
}

// api gives a subject of JetStream's API as the login's permissions must spell it. A server of the
// domain takes the domain out before it checks them, and a leaf node does not.
func (e *exam) api(request string) string {
	if e.Domain == "" || e.Domain == e.conn.ConnectedDomain() {
		return "$JS.API." + request
	}
	return "$JS." + e.Domain + ".API." + request
}

// readRights asks the server, since trying a subject would change something or raise its alarms.
// If the server does not tell, the rights allow all.
func (e *exam) readRights(ctx context.Context) (granted rights, known bool) {
	if granted, known = e.askRights(ctx); !known {
		e.Warn("permissions", "NATS does not tell this login its permissions", "let it publish on "+userInfo)
		return rights{}, false
	}
	switch {
	case granted.Responses != nil:
		e.Warn("permissions", "this login has allow_responses, and so may publish on any subject that a message to it names for the reply",
			"remove allow_responses: Syncpoint does not need it")
	case granted.Publish.allows(e.Namespace.Journal(0)) && e.conn.AuthRequired():
		e.Warn("permissions", "this login may write to the journal, which only a coordinator needs", "give it a role from "+shippedSet)
	}
	return granted, true
}

// askRights takes only the answer of the server that it is connected to. A leaf node's hub answers too, with the rights of the link.
func (e *exam) askRights(ctx context.Context) (granted rights, known bool) {
	ctx, cancel := e.withTimeout(ctx)
	defer cancel()
	answers, err := e.conn.SubscribeSync(e.conn.NewInbox())
	if err != nil {
		return rights{}, false
	}
	defer func() { _ = answers.Unsubscribe() }()
	for err = e.conn.PublishRequest(userInfo, answers.Subject, nil); err == nil; {
		var msg *nats.Msg
		var answer struct {
			Server struct {
				ID string `json:"id"`
			} `json:"server"`
			Data *struct {
				Permissions rights `json:"permissions"`
			} `json:"data"`
		}
		if msg, err = answers.NextMsgWithContext(ctx); err == nil && json.Unmarshal(msg.Data, &answer) == nil &&
			answer.Server.ID == e.conn.ConnectedServerId() && answer.Data != nil {
			return answer.Data.Permissions, true
		}
	}
	return rights{}, false
}

// checkRole reports whether the login may ask coordinators, and whether it may read JetStream's state.
func (e *exam) checkRole(ctx context.Context) (mayAsk, mayInspect bool) {
	granted, known := e.readRights(ctx)
	n := e.Namespace
	inspecting := []string{e.api("INFO"), e.api("STREAM.LIST")}
	missing := append(granted.Publish.lacks(append(inspecting, n.Operate(0))...), granted.Subscribe.lacks(n.Notice())...)
	mayAsk = granted.Publish.allows(n.Request(0))
	switch {
	case !known:
	case !mayAsk:
		e.Fail("permissions", "this login may not publish on "+n.Request(0)+", so it can neither submit nor look up",
			"log in as an operator, or check --namespace; the roles are in "+shippedSet)
	case len(missing) > 0:
		e.Warn("permissions", "this login may submit, but lacks an operator's "+strings.Join(missing, ", "),
			"log in as an operator for every check and verb; the roles are in "+shippedSet)
	case !e.conn.AuthRequired():
		e.Okf("permissions", "NATS asks for no login: whoever reaches it may do everything")
	default:
		e.Okf("permissions", "this login has an operator's rights")
	}
	return mayAsk, len(granted.Publish.lacks(inspecting...)) == 0
}
