# Everything but `race` is built without cgo, so that the product and the test
# cluster share one build cache.
export CGO_ENABLED := 0

CLUSTER_TOOLS := kube-apiserver etcd cert-manager kube-controller-manager kubectl
tool = $$(hack/build-tools tools $(1))/$(1)

.PHONY: help
help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

.PHONY: build
build: ## Build the operator, the broker and gridctl into bin/
	go build -ldflags '-s -w' -o bin/ ./cmd/...

.PHONY: cluster-tools
cluster-tools:
	@hack/build-tools cluster $(CLUSTER_TOOLS) >/dev/null

.PHONY: demo
demo: cluster-tools ## Watch a grid work in a real cluster on loopback
	@go run ./test/demo

.PHONY: dev-cluster
dev-cluster: cluster-tools ## Start that cluster and leave it up
	@go build -ldflags '-s -w' -o bin/ ./test/demo && exec bin/demo -keep

.PHONY: test
test: cluster-tools ## Run the tests, with a real API server and cert-manager
	go test -count=1 -p=1 -timeout=30m ./...

.PHONY: race
race: ## Run the broker's and the client's tests with the race detector (needs a C compiler)
	CGO_ENABLED=1 go test -race -short -count=1 -timeout=30m ./broker/... ./client/...

.PHONY: test-postgres
test-postgres: cluster-tools ## Run the store's and the broker's tests, and replicas in a cluster, on PostgreSQL
	hack/debian-packages postgresql
	go run ./internal/postgrestest/with go test -count=1 -p=1 -timeout=30m -tags postgres ./broker/...
	go run ./internal/postgrestest/with go test -count=1 -tags postgres -run Postgres ./test/operator

.PHONY: interop
interop: ## Test with slixmpp, aioxmpp, jwcrypto and Prosody
	hack/debian-packages python3-slixmpp python3-aioxmpp python3-jwcrypto prosody lua-unbound
	go test -count=1 -timeout=20m -tags interop ./test/interop

.PHONY: chaos
chaos: ## Inject FAULTS faults (default 200) from SEED and check that nothing is lost (needs root)
	hack/debian-packages postgresql
	unshare --mount go test -count=1 -v -timeout=60m -tags chaos ./test/chaos -faults $(or $(FAULTS),200) -seed $(or $(SEED),0)

include hack/ship.mk hack/bench.mk

.PHONY: fuzz
fuzz: ## Fuzz the stream parser for FUZZTIME (default 10m)
	go test ./broker/wire -run '^$$' -fuzz FuzzReader -fuzztime $(or $(FUZZTIME),10m)

.PHONY: lint
lint: ## Run the linters
	$(call tool,golangci-lint) run ./...
	cd hack/cluster && $$(../build-tools tools golangci-lint)/golangci-lint run --config ../../.golangci.yaml ./...

.PHONY: generate
generate: ## Regenerate the CRDs, the RBAC, the deep copies and the chart's copies
	$(call tool,controller-gen) object crd rbac:roleName=xmppgrid-operator \
	  paths=./api/... paths=./controllers output:crd:dir=config/crd/bases
	rm -rf charts/xmppgrid/generated && mkdir -p charts/xmppgrid/generated/crds
	cp config/crd/bases/*.yaml charts/xmppgrid/generated/crds
	cp config/rbac/role.yaml config/rbac/people.yaml config/monitoring/monitors.yaml \
	  config/monitoring/alerts.yaml config/monitoring/dashboard.json charts/xmppgrid/generated

.PHONY: check-generated
check-generated: ## Fail if a generated file or go.mod is stale
	hack/check-generated
