version: "2"

run:
  timeout: 15m
  allow-serial-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - containedctx
    - copyloopvar
    - depguard
    - durationcheck
    - errchkjson
    - errorlint
    - forcetypeassert
    - gocritic
    - gosec
    - lll
    - misspell # Without a locale it accepts both British and American spelling.
    - nilnil
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - sqlclosecheck
    - unconvert
    - unparam
    - usetesting
    - wastedassign
  settings:
    # Imports point one way. docs/architecture.md has the order.
    depguard:
      rules:
        product:
          files: ["$all", "!**/internal/testkit/**", "!**/bench/*.go", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/testkit}
        below-commands:
          files: ["**/internal/program/**", "**/internal/fileagent/**", "**/internal/web/**", "**/internal/embedded/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/command}
        program:
          files: ["**/internal/program/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/fileagent}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/web}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/embedded}
            - {pkg: github.com/syncpoint-go/syncpoint/coordinator}
        libraries:
          files: ["**/internal/support/**", "**/internal/wire/**", "**/internal/coord/**", "**/internal/participant/**", "${base-path}/agent/**", "${base-path}/coordinator/**", "${base-path}/jetstream/**", "${base-path}/protocol/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/fileagent}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/web}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/embedded}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/command}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/program}
        base:
          files: ["**/internal/support/**", "**/internal/wire/**", "${base-path}/jetstream/**", "${base-path}/protocol/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/coord}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/participant}
            - {pkg: github.com/syncpoint-go/syncpoint/coordinator}
            - {pkg: github.com/syncpoint-go/syncpoint/agent}
        coordinator:
          files: ["**/internal/coord/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/participant}
            - {pkg: github.com/syncpoint-go/syncpoint/coordinator}
            - {pkg: github.com/syncpoint-go/syncpoint/agent}
        participant:
          files: ["**/internal/participant/**", "${base-path}/agent/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/coord}
            - {pkg: github.com/syncpoint-go/syncpoint/coordinator}
        resources:
          files: ["${base-path}/agent/*/*.go", "**/internal/participant/sqlstore/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/participant/branch}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/participant/work}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/participant/replica}
        machines:
          files: ["**/internal/coord/engine/**", "**/internal/participant/branch/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/jetstream}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/coord/shard}
            - {pkg: github.com/nats-io}
            - {pkg: context$}
            - {pkg: sync$}
            - {pkg: os$}
            - {pkg: math/rand}
        drivers:
          files: ["**/internal/coord/shard/**", "**/internal/coord/archive/**", "**/internal/coord/telemetry/**", "!$test"]
          deny:
            - {pkg: github.com/syncpoint-go/syncpoint/internal/coord/engine/twophase}
            - {pkg: github.com/syncpoint-go/syncpoint/internal/coord/engine/saga}
    gosec:
      excludes:
        - G104 # errcheck reports unchecked errors.
        - G304 # The commands read the files that their user names.
    lll:
      line-length: 140
      tab-width: 4
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests build SQL, run programs and seed random numbers, all from their own constants.
      - path: _test\.go
        linters: [gosec]
      # The end-to-end suites and the engine's stories read as prose with their shared words unqualified.
      - path: ^(test|internal/coord/engine)/.*_test\.go
        text: dot-imports

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

formatters:
  enable:
    - gofmt
    - goimports
  settings:
    goimports:
      local-prefixes:
        - github.com/syncpoint-go/syncpoint
