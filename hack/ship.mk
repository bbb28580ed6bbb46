# Images, the chart and the tests on a full node.

IMAGE ?= localhost/xmppgrid:dev
CONTAINER_TOOL ?= $(if $(shell command -v docker),docker,buildah)
# Older versions of buildah do not define BUILDPLATFORM themselves.
buildah_flags = --build-arg BUILDPLATFORM=linux/$$(buildah info --format '{{.host.arch}}')

.PHONY: image
image: ## Build IMAGE with Docker or buildah (CONTAINER_TOOL); PLATFORM and BUILDER are optional
	$(CONTAINER_TOOL) build $(if $(PLATFORM),--platform $(PLATFORM) $($(CONTAINER_TOOL)_flags)) \
	  $(if $(BUILDER),--build-arg BUILDER=$(BUILDER)) $(IMAGE_FLAGS) -t $(IMAGE) .

.PHONY: test-packaging
test-packaging: ## Test the chart, the kustomize base, the roles and the alerts
	hack/debian-packages prometheus
	@hack/build-tools tools helm >/dev/null
	@hack/build-tools cluster kube-apiserver etcd kubectl >/dev/null
	go test -count=1 -timeout=20m -tags e2e ./test/packaging

.PHONY: e2e
e2e: ## Run the image and the chart on a real node (needs root on Linux)
	hack/e2e
