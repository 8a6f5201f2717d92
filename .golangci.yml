version: "2"

linters:
  default: none
  enable:
    - depguard
    - errcheck
    - errorlint
    - forcetypeassert
    - govet
    - ineffassign
    - nolintlint
    - revive
    - staticcheck
    - unused
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    # The compiler keeps everything out of cmd/ and out of another folder's internal/, and refuses cycles.
    # These rules say the rest of "imports go down only". Tests may import anything.
    depguard:
      rules:
        level-0:
          list-mode: lax
          files: ["${base-path}/internal/**", "!$test"]
          allow: [pgjsonb-storaged/internal/]
          deny:
            - { pkg: pgjsonb-storaged/, desc: internal/ is the ground floor }
        level-1:
          list-mode: lax
          files: ["${base-path}/{blobs,codec,invalidation,schema}/**", "!$test"]
          deny:
            - { pkg: pgjsonb-storaged/storage, desc: storage is a level above }
            - { pkg: pgjsonb-storaged/pack, desc: pack is a level above }
            - { pkg: pgjsonb-storaged/zeoproto, desc: zeoproto is a level above }
        no-sql:
          list-mode: lax
          files:
            - "${base-path}/cmd/pgjsonb-storaged/*.go"
            - "${base-path}/{codec,zeoproto,storage/internal/merge}/**"
            - "!$test"
          deny:
            - { pkg: github.com/jackc/pgx, desc: this package holds no SQL }
            - { pkg: database/sql, desc: this package holds no SQL }
        test-only:
          list-mode: lax
          files: ["$all", "!${base-path}/tests/**", "!$test"]
          deny:
            - { pkg: pgjsonb-storaged/tests, desc: it is for tests }
            - { pkg: github.com/testcontainers, desc: it stays out of the daemon }
  exclusions:
    presets:
      - std-error-handling

formatters:
  enable:
    - gofumpt
  settings:
    gofumpt:
      module-path: pgjsonb-storaged

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
