GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT := .tools/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint

# The oldest server that Syncpoint takes. test/natssetups runs it.
OLDEST_NATS_VERSION := v2.11.0
OLDEST_NATS := .tools/nats-server-$(OLDEST_NATS_VERSION)/nats-server

# The commit of the first release, which `make upgrade` builds.
FIRST_RELEASE := 92b05c8
RELEASED := .tools/release-$(FIRST_RELEASE)

# Packages start database servers and processes of their own, and time leases. Many of them at once starve each other,
# so three run at a time, the longest first. Those under the race detector run two at a time, and never beside the others.
# Within a package most tests wait for a timeout or a lease, so more of them run at once than a small machine has cores.
TEST_FLAGS ?= -timeout 20m
SCRATCH = TMPDIR="$$(sh $(CURDIR)/scripts/scratch.sh)"
GO_TEST = SYNCPOINT_REQUIRE_SERVICES=1 $(SCRATCH) GORACE=atexit_sleep_ms=0 go test -count=1 -parallel 4 $(TEST_FLAGS)

# These have the coordinator and the agents in the test's own process, where the race detector can see them.
RACED := ./test/commitment ./agent/mysql ./agent/postgres ./test/failures ./test/sagas ./test/lasting ./test/operating \
	./agent/... ./test/services ./coordinator ./jetstream ./testenv ./internal/coord/... ./internal/participant/...

# The first of these keeps the processors busy, while the next few mostly wait.
LONGEST_PLAIN := ./test/process ./test/natssetups ./internal/command/conform ./examples/order ./test/access ./test/chaos \
	./test/fullstore ./test/typescript ./test/setups

# `make quick` takes every package but these, whose tests need servers or wait on embedded NATS for seconds.
# In the other packages, -short skips a test as soon as it asks for a database server or a program.
NOT_QUICK := $(LONGEST_PLAIN) ./test/services ./test/failures ./test/lasting ./test/operating ./test/monitoring

# These use MariaDB, or with `make mysql`, MySQL in its place.
ON_MYSQL := ./test/chaos ./test/process ./test/commitment ./test/failures ./test/sagas ./test/setups ./test/lasting ./agent/mysql \
	./internal/fileagent/agentfile ./internal/command/doctor/dbcheck ./internal/command/conform

.PHONY: build quick test test-raced test-plain test-external dist bench simulate mutants fuzz chaos scale upgrade mysql lint databases chromium node tools clean

build:
	CGO_ENABLED=0 go build -trimpath -o bin/ ./cmd/...

# Results are cached, so a second run takes only the packages that a change affects. The longest start first.
quick:
	$(SCRATCH) go test -short -p 4 -parallel 8 $(TEST_FLAGS) ./test/commitment ./test/sagas ./cmd/coord ./test/release \
		$$(go list ./... | grep -vxF "$$(go list $(NOT_QUICK))")

# Results are not cached, since they depend on servers and programs that Go cannot see.
test: databases chromium node tools $(OLDEST_NATS)
ifdef PACKAGES
	$(GO_TEST) -race -p 2 $(PACKAGES)
else
	$(MAKE) --no-print-directory -k -j 1 test-raced test-plain test-external
endif

test-raced:
	$(GO_TEST) -race -p 2 $(RACED)

test-plain:
	$(GO_TEST) -p 3 $(LONGEST_PLAIN) ./internal/fileagent/agentfile $$(go list ./... | grep -vxF "$$(go list $(RACED))")

test-external:
	cd test/external && $(GO_TEST) -p 3 ./...

# BENCH_FLAGS='-only saga' runs some of the cases; '-only soak' runs the ten-minute one.
bench: databases
	cd bench && go run . $(BENCH_FLAGS)

dist:
	@sh scripts/dist.sh

simulate:
	go test ./internal/testkit/sim -run NoFault -seeds 1000000 -timeout 2h -v

mutants:
	go test ./internal/testkit/sim -tags mutants -run BrokenRule -timeout 1h -v

# Go fuzzes one target at a time.
FUZZ_TIME ?= 30s
fuzz:
	@set -e; grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | while IFS=: read -r file target; do \
		go test "$$(dirname "$$file")" -run '^$$' -fuzz "^$${target#func }$$" -fuzztime $(FUZZ_TIME); done

# The tests that need random kills or a great volume, which have the build tag long, and then the longest run.
# A failure of that run prints its seed: CHAOS_FLAGS='-seed N'.
chaos: databases
	$(GO_TEST) -tags long -p 1 -run LongRun ./test/chaos ./test/process
	go run ./internal/testkit/chaos/cmd/chaos -transactions 100000 -faults 200 $(CHAOS_FLAGS)

upgrade: databases $(RELEASED)/coord
	SYNCPOINT_REQUIRE_SERVICES=1 go test -count=1 -tags upgrade -timeout 20m ./test/upgrade -released "$(CURDIR)/$(RELEASED)"

$(RELEASED)/coord:
	rm -rf $(RELEASED) && mkdir -p $(RELEASED)/source
	git archive $(FIRST_RELEASE) | tar -x -C $(RELEASED)/source
	go -C $(RELEASED)/source build -buildvcs=false -tags crashpoints -o .. ./cmd/...
	rm -r $(RELEASED)/source

# Debian has no MySQL, so this needs the path of a mysqld that has mysqlbinlog beside it.
mysql: databases
	@test -x "$(MYSQLD)" || { echo "Name the server to test: make mysql MYSQLD=/path/to/mysqld" >&2; exit 1; }
	SYNCPOINT_TEST_MYSQLD="$(abspath $(MYSQLD))" $(GO_TEST) -tags long -p 2 $(or $(PACKAGES),$(ON_MYSQL))

scale:
	go run ./internal/testkit/chaos/cmd/scale $(SCALE_FLAGS)

databases chromium node tools:
	@sh scripts/install.sh $@

# A build tag swaps files, so each side of it needs a run.
lint: node $(GOLANGCI_LINT)
	$(GOLANGCI_LINT) run $(or $(PACKAGES),./...)
	$(GOLANGCI_LINT) run --build-tags long,crashpoints,mutants,upgrade ./internal/program/process ./internal/testkit/sim \
		./test/chaos ./test/process ./test/upgrade
	cd bench && ../$(GOLANGCI_LINT) run ./...
	cd test/external && ../../$(GOLANGCI_LINT) run ./...
	cd sdk/typescript && npm run --silent lint

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

$(OLDEST_NATS):
	GOBIN="$(CURDIR)/$(@D)" go install github.com/nats-io/nats-server/v2@$(OLDEST_NATS_VERSION)

clean:
	rm -rf bin dist .tools
