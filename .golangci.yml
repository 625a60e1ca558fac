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
    - durationcheck
    - errchkjson
    - errorlint
    - forcetypeassert
    - gocritic
    - gosec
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
    gosec:
      excludes:
        - G104 # errcheck reports unchecked errors.
        - G304 # The commands read the files that their user names.
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    rules:
      # Tests build SQL, run programs and seed random numbers, all from their own constants.
      - path: _test\.go
        linters: [gosec]
      # The end-to-end suites read as prose with their shared words unqualified.
      - path: ^test/.*_test\.go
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
