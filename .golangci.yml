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
    # Imports go down only. Each rule lists what a level may take from this
    # module; tests may import anything.
    depguard:
      rules:
        level-0:
          list-mode: lax
          files:
            - "${base-path}/internal/zodb/**"
            - "${base-path}/internal/pg/**"
            - "${base-path}/internal/folder/**"
            - "${base-path}/internal/spool/**"
            - "${base-path}/internal/table/**"
            - "${base-path}/internal/timing/**"
            - "${base-path}/internal/typed/**"
            - "${base-path}/internal/config/**"
            - "${base-path}/codec/pickle/**"
            - "${base-path}/schema/**"
            - "!$test"
          allow:
            - pgjsonb-storaged/codec/pickle
            - pgjsonb-storaged/internal/folder
            - pgjsonb-storaged/internal/pg$
            - pgjsonb-storaged/internal/typed
            - pgjsonb-storaged/internal/zodb
          deny:
            - { pkg: pgjsonb-storaged/, desc: level 0 imports only level 0 }
        level-1:
          list-mode: lax
          files:
            - "${base-path}/blobs/**"
            - "${base-path}/codec/**"
            - "${base-path}/internal/cache/**"
            - "${base-path}/internal/filestorage/**"
            - "${base-path}/internal/query/**"
            - "${base-path}/invalidation/**"
            - "${base-path}/zeoproto/**"
            - "!$test"
          deny:
            - { pkg: pgjsonb-storaged/internal/merge, desc: merge is level 2 }
            - { pkg: pgjsonb-storaged/storage, desc: storage is level 2 }
            - { pkg: pgjsonb-storaged/pack, desc: pack is level 2 }
        levels-1-and-2:
          list-mode: lax
          files:
            - "${base-path}/blobs/**"
            - "${base-path}/codec/**"
            - "${base-path}/internal/cache/**"
            - "${base-path}/internal/filestorage/**"
            - "${base-path}/internal/query/**"
            - "${base-path}/invalidation/**"
            - "${base-path}/zeoproto/**"
            - "${base-path}/storage/**"
            - "${base-path}/pack/**"
            - "!$test"
          deny:
            - { pkg: pgjsonb-storaged/internal/check, desc: check is level 3 }
            - { pkg: pgjsonb-storaged/internal/embedded, desc: embedded is level 3 }
            - { pkg: pgjsonb-storaged/internal/mend, desc: mend is level 3 }
            - { pkg: pgjsonb-storaged/internal/status, desc: status is level 3 }
            - { pkg: pgjsonb-storaged/internal/transfer, desc: transfer is level 3 }
            - { pkg: pgjsonb-storaged/internal/web, desc: web is level 3 }
        merge:
          list-mode: lax
          files: ["${base-path}/internal/merge/**", "!$test"]
          allow:
            - pgjsonb-storaged/codec
            - pgjsonb-storaged/internal/merge
            - pgjsonb-storaged/internal/zodb
          deny:
            - { pkg: pgjsonb-storaged/, desc: merge imports only the codec and below }
        server-is-for-cmd:
          list-mode: lax
          files: ["$all", "!${base-path}/cmd/**", "!${base-path}/internal/server/**", "!${base-path}/tests/**", "!$test"]
          deny:
            - { pkg: pgjsonb-storaged/internal/server, desc: only cmd is above the server }
            - { pkg: pgjsonb-storaged/cmd, desc: nothing is above cmd }
        no-sql:
          list-mode: lax
          files:
            - "${base-path}/cmd/**"
            - "${base-path}/codec/**"
            - "${base-path}/internal/merge/**"
            - "${base-path}/zeoproto/**"
            - "!$test"
          deny:
            - { pkg: github.com/jackc/pgx, desc: this package holds no SQL }
            - { pkg: database/sql, desc: this package holds no SQL }
        test-only:
          list-mode: lax
          files: ["$all", "!${base-path}/internal/pgtest/**", "!${base-path}/tests/**", "!$test"]
          deny:
            - { pkg: pgjsonb-storaged/internal/pgtest, desc: it is for tests }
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
