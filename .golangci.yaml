version: "2"
run:
  timeout: 30m
  build-tags: [postgres, interop, chaos, e2e, bench]
formatters:
  enable: [gofmt]
linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gosec
    - intrange
    - misspell
    - modernize
    - noctx
    - nolintlint
    - revive
    - rowserrcheck
    - sqlclosecheck
    - unconvert
  settings:
    nolintlint: {require-explanation: true, require-specific: true, allow-unused: false}
    gosec:
      # Opening the files and addresses that a user names is what these programs are for.
      # G602 reports indexes that are in range, and not the same ones on each run.
      excludes: [G304, G602, G703, G704]
    depguard:
      rules:
        no-kubernetes:
          files: ["**/broker/**", "**/client/**", "**/internal/brokertest/**", "**/internal/pki/**"]
          deny:
            - {pkg: k8s.io, desc: the broker and the client know nothing of Kubernetes}
            - {pkg: sigs.k8s.io, desc: the broker and the client know nothing of Kubernetes}
            - {pkg: github.com/xmppgrid/xmppgrid/api, desc: the broker and the client know nothing of Kubernetes}
            - {pkg: github.com/xmppgrid/xmppgrid/controllers, desc: the broker and the client know nothing of Kubernetes}
        controllers:
          files: ["**/controllers/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/xmppgrid/xmppgrid/broker/admin
            - github.com/xmppgrid/xmppgrid/broker/label
            - github.com/xmppgrid/xmppgrid/broker/netfault
            - github.com/xmppgrid/xmppgrid/broker/payload
            - github.com/xmppgrid/xmppgrid/broker/policy
          deny:
            - {pkg: github.com/xmppgrid/xmppgrid/broker, desc: the operator takes only the Policy's types and the admin client}
        topics:
          files: ["**/broker/topics/**", "!$test"]
          deny:
            - {pkg: github.com/xmppgrid/xmppgrid/broker/pubsub, desc: imports point from the protocols to topics}
            - {pkg: github.com/xmppgrid/xmppgrid/broker/secevent, desc: imports point from the protocols to topics}
            - {pkg: github.com/xmppgrid/xmppgrid/broker/session, desc: imports point from the protocols to topics}
        below-topics:
          files: ["**/broker/store/**", "**/broker/policy/**", "**/broker/label/**", "!$test"]
          list-mode: lax
          allow:
            - github.com/xmppgrid/xmppgrid/broker/backup
            - github.com/xmppgrid/xmppgrid/broker/label
            - github.com/xmppgrid/xmppgrid/broker/payload
            - github.com/xmppgrid/xmppgrid/broker/policy
          deny:
            - {pkg: github.com/xmppgrid/xmppgrid, desc: "imports point from topics to store, policy and label"}
        no-io:
          files: ["**/broker/policy/**", "**/controllers/compile/**", "**/controllers/resources/**", "!$test"]
          deny:
            - {pkg: os, desc: this package does no I/O}
            - {pkg: net/http, desc: this package does no I/O}
            - {pkg: sigs.k8s.io/controller-runtime, desc: this package does no I/O}
  exclusions:
    presets: [std-error-handling]
    rules:
      # Tests run programs, dial loopback and use weak randomness on purpose.
      - {path: "_test\\.go|^test/|^internal/[a-z]+test/", linters: [gosec, noctx]}
      - {path: "_test\\.go", text: "dot.import"}
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
