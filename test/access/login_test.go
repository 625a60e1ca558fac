package access

import (
	"errors"
	"fmt"
	"path/filepath"
	"testing"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nkeys"

	. "github.com/syncpoint-go/syncpoint/internal/testkit/banktest"
)

// forEver makes a command that only waits fail its test.
const forEver = "--connect-timeout=0"

func TestTheEmbeddedNATSAsksForItsUserAndPassword(t *testing.T) {
	t.Parallel()
	at := serve(t, "NATS_USER=ann", "NATS_PASSWORD="+secret, "coord", "serve")
	start(t, "coord", "agents", at, "--user=ann", "--password="+secret).exits(0)
	start(t, "NATS_PASSWORD="+secret, "coord", "agents", at, "--user=ann").exits(0)
	start(t, "coord", "agents", at, forEver).exits(3, "NATS refuses the login", "--password")
	start(t, "coord", "agents", at, forEver, "--user=ann", "--password=not-"+secret).exits(3, "NATS refuses the login")
	start(t, "coord", "doctor", at).exits(3, "NATS refuses the login")
	start(t, "coord", "bench", at).exits(3, "NATS refuses the login")
	start(t, "NATS_USER=ann", "NATS_PASSWORD="+secret, "coord", "bench", at, "--clients=1", "--duration=2s", "--warmup=0").
		exits(0, "tx_per_s")
	start(t, "NATS_USER=ann", "NATS_PASSWORD="+secret, "coord", "serve", at).logs("msg=ready")
	start(t, "NATS_USER=ann", "NATS_PASSWORD=not-"+secret, "coord", "serve", at).logs("level=ERROR.*NATS refuses the login")
}

func TestATokenComesByItsFlagItsVariableOrAsTheUser(t *testing.T) {
	t.Parallel()
	at := serve(t, "coord", "serve", "--token="+secret)
	start(t, "NATS_USER=other", "NATS_PASSWORD=other", "coord", "agents", at, "--token="+secret).exits(0)
	start(t, "NATS_TOKEN="+secret, "coord", "agents", at).exits(0)
	start(t, "coord", "agents", at, "--user="+secret).exits(0)
	start(t, "coord", "agents", at, forEver, "--token=not-"+secret).exits(3, "NATS refuses the login")
}

func TestAnAgentsFlagsOutrankItsFileWhichOutranksTheEnvironment(t *testing.T) {
	t.Parallel()
	at := serve(t, "coord", "serve", "--token="+secret)
	right, wrong := agentFile(t, "a", "nats_access:\n  token: ${TOKEN}"), agentFile(t, "b", "nats_access: {token: not-"+secret+"}")
	start(t, "TOKEN="+secret, "NATS_TOKEN=other", "agent", "--config", right, at).logs("msg=ready")
	start(t, "agent", "--config", wrong, at, "--token="+secret).logs("msg=ready")
	start(t, "NATS_TOKEN="+secret, "agent", "--config", agentFile(t, "c", ""), at).logs("msg=ready")
	start(t, "agent", "--config", wrong, at).logs("level=ERROR.*NATS refuses the login")
	start(t, "agent", "check", "--config", wrong, at).exits(3, "NATS refuses the login")
}

type key struct {
	nkeys.KeyPair
	public, seed string
}

func newKey(t *testing.T, create func() (nkeys.KeyPair, error)) key {
	pair, err := create()
	Succeeds(t, err)
	public, publicErr := pair.PublicKey()
	seed, seedErr := pair.Seed()
	Succeeds(t, errors.Join(publicErr, seedErr))
	return key{pair, public, string(seed)}
}

func TestAnNKeyLogsInAndAStrangersDoesNot(t *testing.T) {
	t.Parallel()
	user, stranger := newKey(t, nkeys.CreateUser), newKey(t, nkeys.CreateUser)
	seed, config := write(t, user.seed), write(t, "authorization {users: [{nkey: "+user.public+"}]}")
	at := serve(t, "coord", "serve", "--nats-config", config, "--nkey", seed)
	start(t, "NATS_NKEY="+seed, "coord", "agents", at).exits(0)
	start(t, "agent", "--config", agentFile(t, "a", "nats_access: {nkey: "+seed+"}"), at).logs("msg=ready")
	start(t, "coord", "agents", at, forEver, "--nkey", write(t, stranger.seed)).exits(3, "NATS refuses the login")
	start(t, "coord", "serve", "--data", t.TempDir(), "--listen=127.0.0.1:0", "--nats-config", config).
		exits(2, "refuses its own coordinator", "--nats-config")
}

func TestCredentialsLogInUnlessTheyAreExpiredOrFromAnotherAccount(t *testing.T) {
	t.Parallel()
	operator, system, account := newKey(t, nkeys.CreateOperator), newKey(t, nkeys.CreateAccount), newKey(t, nkeys.CreateAccount)
	sign := func(claims jwt.Claims, by key) string {
		token, err := claims.Encode(by.KeyPair)
		Succeeds(t, err)
		return token
	}
	credentials := func(by key, expires int64) string {
		user := newKey(t, nkeys.CreateUser)
		claims := jwt.NewUserClaims(user.public)
		claims.Expires = expires
		text, err := jwt.FormatUserConfig(sign(claims, by), []byte(user.seed))
		Succeeds(t, err)
		return write(t, string(text))
	}
	claims := jwt.NewAccountClaims(account.public)
	claims.Limits.JetStreamLimits = jwt.JetStreamLimits{MemoryStorage: -1, DiskStorage: -1, Streams: -1, Consumer: -1}
	config := write(t, fmt.Sprintf("operator: %s\nsystem_account: %s\nresolver: MEMORY\nresolver_preload {\n%[2]s: %s\n%s: %s\n}",
		sign(jwt.NewOperatorClaims(operator.public), operator),
		system.public, sign(jwt.NewAccountClaims(system.public), operator),
		account.public, sign(claims, operator)))
	valid := credentials(account, 0)
	at := serve(t, "coord", "serve", "--nats-config", config, "--creds", valid)
	start(t, "NATS_CREDS="+valid, "coord", "doctor", at).exits(0, "served by 1 coordinator")
	start(t, "agent", "--config", agentFile(t, "a", "nats_access: {creds: "+valid+"}"), at).logs("msg=ready")
	start(t, "coord", "agents", at, forEver, "--creds", credentials(account, 1)).exits(3, "NATS refuses the login")
	start(t, "coord", "agents", at, forEver, "--creds", credentials(newKey(t, nkeys.CreateAccount), 0)).exits(3, "NATS refuses the login")
}

func TestTheCommandsWorkUnderTheShippedFileAndNameWhatItDenies(t *testing.T) {
	t.Parallel()
	as := func(user string, words ...string) []string {
		return append(append([]string{"NATS_USER=" + user, "NATS_PASSWORD=" + passwordOf(user)}, words...), "--inbox-prefix=_INBOX_"+user)
	}
	at := serve(t, as("coordinator", "coord", "serve", "--nats-config", shipped)...)
	a, b := agentFile(t, "bank-a", ""), agentFile(t, "bank-b", "")
	start(t, as("bank-a", "agent", "check", "--config", a, at)...).exits(0, "all that agent bank-a needs", "at the agent's first start")
	start(t, as("bank-a", "agent", "--config", a, at)...).logs("msg=ready")
	start(t, as("bank-a", "agent", "check", "--config", a, at)...).exits(0, "a coordinator has made")
	start(t, as("initiator", "coord", "submit", write(t, "{id: pay, branches: [{agent: bank-a, op: ping}]}"), at)...).exits(0, "committed")
	start(t, as("operator", "coord", "doctor", at)...).
		exits(0, "has an operator's rights", "the embedded NATS syncs", "enough copies", "1 agent online")

	start(t, as("initiator", "coord", "doctor", at)...).exits(0, "lacks an operator's", "are not checked")
	start(t, as("bank-a", "coord", "doctor", at)...).exits(1, "can neither submit nor look up")
	start(t, as("initiator", "coord", "cancel-resync", "pay", at)...).exits(3, "NATS denies this login", "syncpoint.operate.0")
	start(t, as("initiator", "coord", "notices", at)...).exits(3, "NATS denies this login", "syncpoint.notice")
	start(t, "coord", "agents", at, forEver, "--user=initiator", "--password="+passwordOf("initiator")).exits(3, "set --inbox-prefix")
	start(t, "coord", "doctor", at, "--user=operator", "--password="+passwordOf("operator")).exits(3, "set --inbox-prefix")
	start(t, as("bank-a", "agent", "check", "--config", b, at)...).exits(1, "lacks syncpoint.announce.bank-b")
	start(t, as("bank-a", "agent", "--config", b, at)...).logs("level=ERROR.*NATS denies this login.*syncpoint.announce.bank-b")
}

func TestSettingsThatCannotWorkAreRefusedWithoutShowingThem(t *testing.T) {
	t.Parallel()
	at, garbage := serve(t, "coord", "serve"), write(t, secret)
	for want, flags := range map[string][]string{
		"has no user":             {"--password", secret},
		"user and a token":        {"--user=ann", "--token", secret},
		"credentials and an nkey": {"--creds", garbage, "--nkey", garbage},
		"--nkey cannot be read":   {"--nkey", secret},
		"--nkey does not hold":    {"--nkey", garbage},
		"--creds does not hold":   {"--creds", garbage},
		"--tlsca does not hold":   {"--tlsca", garbage},
		"--tlscert does not hold": {"--tlscert", garbage, "--tlskey", garbage},
		"both --tlscert and":      {"--tlscert", garbage},
		"start with _INBOX":       {"--inbox-prefix=replies"},
	} {
		start(t, append([]string{"coord", "agents", at}, flags...)...).exits(2, want)
	}
	for want, flags := range map[string][]string{
		"both a user and a password": {"--user=ann"},
		"--token is empty":           {"--token="},
		"needs --nats: TLS":          {"--tlscert", garbage},
		"needs --nats, or":           {"--creds", garbage},
		"both --listen-cert and":     {"--listen-cert", garbage},
		"no such file":               {"--nats-config", filepath.Join(t.TempDir(), "missing")},
	} {
		start(t, append([]string{"coord", "serve", "--data", t.TempDir(), "--listen=127.0.0.1:0"}, flags...)...).exits(2, want)
	}
	start(t, "coord", "serve", at, "--nats-config", garbage).exits(2, "cannot go with --nats")
	start(t, "agent", "--config", agentFile(t, "a", "nats_access: {pasword: "+secret+"}"), at).
		exits(2, "line 4: nats_access: unknown field")
}

func TestHelpShowsNoSecretFromTheEnvironment(t *testing.T) {
	t.Parallel()
	for _, command := range [][]string{
		{"coord", "serve"}, {"coord", "submit"}, {"coord", "doctor"}, {"coord", "bench"}, {"agent"}, {"agent", "check"},
	} {
		env := []string{
			"NATS_USER=" + secret, "NATS_PASSWORD=" + secret, "NATS_TOKEN=" + secret, "NATS_NKEY=" + secret, "NATS_URL=" + secret,
		}
		start(t, append(append(env, command...), "--help")...).exits(0, "--password", "--tlsfirst", "--inbox-prefix")
	}
}
