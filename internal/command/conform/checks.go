package conform

// need is what an agent must have for a check to apply.
type need int

const (
	nothing need = iota
	markers
	prepares
	keeps
)

// The duties, by their numbers in docs/protocol.md.
const (
	dutyRecover = iota + 1
	dutyRegister
	dutyAnnounce
	dutyRead
	dutyWorkOnce
	dutyLostWork
	dutyDurable
	dutyDecisions
	dutyNeverDecide
	dutySweep
	dutyForced
)

var dutyNames = []string{
	"Recover", "Register", "Announce", "Read", "Work once", "Admit lost work", "Make it durable, then say it",
	"Apply decisions", "Never decide a prepared branch", "Sweep", "Report a forced decision",
}

// check is one part of a duty.
type check struct {
	duty  int
	name  string
	needs need
	run   func(*trial)
}

// readsBothConsumers comes first, as every other check rests on it.
var readsBothConsumers = check{dutyRead, "answers on the shared consumer and on each replica's", nothing, answersOnEachConsumer}

var checks = []check{
	{dutyRead, "sets an unreadable line aside, and goes on", nothing, setsAside},
	{dutyWorkOnce, "answers a repeated step or handoff from its marker", markers, repeatsOnePhase},
	{dutyWorkOnce, "answers a repeated prepare with the same yes, and a late one with no", prepares, repeatsPrepare},
	{dutyWorkOnce, "works once for copies that arrive together", markers, worksOnceForCopies},
	{dutyWorkOnce, "does no work for another database", markers, checksDatabase},
	{dutyLostWork, "continues an open branch, whose calls are repeated and late", markers, continuesCalls},
	{dutyLostWork, "refuses to continue a transaction that it does not have", markers, admitsLostWork},
	{dutyDurable, "stores a refusal before it reports it, unless the step insists", markers, storesRefusals},
	{dutyDurable, "keeps nothing of work that fails", markers, discardsFailures},
	{dutyDurable, "votes on reads and refusals, and shows nothing before the commit", prepares, votes},
	{dutyDecisions, "ends a prepared branch once, and then reports what is stored", prepares, endsPrepared},
	{dutyDecisions, "reports a commit in one phase, whatever is asked", markers, reportsCommits},
	{dutyDecisions, "drops an open branch at a rollback or an ask", markers, dropsOpen},
	{dutyDecisions, "bars work that comes after its decision", markers, barsLateWork},
	{dutyDecisions, "compensates once", markers, compensatesOnce},
	{dutyDecisions, "leaves nothing of a step that races its compensation", markers, settlesRaces},
	{dutyNeverDecide, "keeps asking about a prepared branch, and waits", prepares, staysInDoubt},
	{dutyNeverDecide, "asks about an open branch, or gives it up", markers, asksAboutOpen},
	{dutySweep, "drops markers below the watermark, and does no stale work", markers, sweepsMarkers},
	{dutySweep, "keeps a branch in doubt below the watermark", prepares, sweepsAroundDoubt},
	{dutySweep, "keeps the exceptions of a sweep", keeps, keepsExceptions},
	{dutyAnnounce, "announces itself every second", nothing, announces},
	{dutyAnnounce, "answers roll calls, with the position that it has seen", nothing, answersRollCalls},
}

// lastChecks follow the restart. An agent that fails one of the first two may not answer for a long time.
var lastChecks = []check{
	{dutyRegister, "registers again when its consumers are gone", nothing, registersAgain},
	{dutyRead, "applies a decision while work waits for its locks", markers, decidesPastWaiters},
	{dutyRead, "sends only readable records, with its replica and to their shard", nothing, sendsWellFormed},
}
