version: "2"
run:
  timeout: 10m
  build-tags: [deploy]
  allow-parallel-runners: true
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - modernize
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    # Imports point one way: cli, local, the stages, daemon, store and egress, webhook. Tests are exempt.
    depguard:
      rules:
        webhook:
          list-mode: lax
          files: ["**/internal/webhook/**", "!$test", "!**/*test/*.go"]
          deny: &ours
            - pkg: github.com/hookflume/hookflume/internal/
              desc: imports point one way; see "Where the code is" in docs/architecture.md
          allow:
            - github.com/hookflume/hookflume/internal/webhook
        egress:
          list-mode: lax
          files: ["**/internal/egress/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/egress
            - github.com/hookflume/hookflume/internal/webhook
        store:
          list-mode: lax
          files: ["**/internal/store/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/store
            - github.com/hookflume/hookflume/internal/webhook
        daemon:
          list-mode: lax
          files: ["**/internal/daemon/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/daemon
            - github.com/hookflume/hookflume/internal/store/monitor
            - github.com/hookflume/hookflume/internal/store/reload
        ingest:
          list-mode: lax
          files: ["**/internal/ingest/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/ingest
            - github.com/hookflume/hookflume/internal/daemon
            - github.com/hookflume/hookflume/internal/store
            - github.com/hookflume/hookflume/internal/egress
            - github.com/hookflume/hookflume/internal/webhook
        fanout:
          list-mode: lax
          files: ["**/internal/fanout/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/fanout
            - github.com/hookflume/hookflume/internal/daemon
            - github.com/hookflume/hookflume/internal/store
            - github.com/hookflume/hookflume/internal/egress
            - github.com/hookflume/hookflume/internal/webhook
        deliverer:
          list-mode: lax
          files: ["**/internal/deliverer/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/deliverer
            - github.com/hookflume/hookflume/internal/daemon
            - github.com/hookflume/hookflume/internal/store
            - github.com/hookflume/hookflume/internal/egress
            - github.com/hookflume/hookflume/internal/webhook
        retrier:
          list-mode: lax
          files: ["**/internal/retrier/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/retrier
            - github.com/hookflume/hookflume/internal/daemon
            - github.com/hookflume/hookflume/internal/store
            - github.com/hookflume/hookflume/internal/egress
            - github.com/hookflume/hookflume/internal/webhook
        recorder:
          list-mode: lax
          files: ["**/internal/recorder/**", "!$test", "!**/*test/*.go"]
          deny: *ours
          allow:
            - github.com/hookflume/hookflume/internal/recorder
            - github.com/hookflume/hookflume/internal/daemon
            - github.com/hookflume/hookflume/internal/store
            - github.com/hookflume/hookflume/internal/egress
            - github.com/hookflume/hookflume/internal/webhook
        local:
          files: ["**/internal/local/**", "!$test"]
          deny:
            - {pkg: github.com/hookflume/hookflume/internal/cli, desc: a command is built on local and not the other way round}
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    presets:
      - comments
      - std-error-handling
formatters:
  enable:
    - gofmt
    - goimports
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
