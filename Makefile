# docs/development.md describes the targets, and how a suite adds its own.

GO     ?= go
PYTHON ?= python3
# zodb-pgjsonb and its codec, which benchmarks compare with, need Python 3.12 or later.
BENCH_PYTHON ?= "$$($(PYTHON) tests/harness/find_python.py)"
# Flags for the daemon's `go build` and for `go test`, and the Go packages to test.
GOBUILDFLAGS ?=
GOTESTFLAGS  ?=
PKGS         ?= ./...
# pytest's worker processes; 0 runs the tests in pytest's own.
WORKERS ?= 2

BUILD    := $(CURDIR)/.build
DAEMON   := bin/pgjsonb-storaged
PLAIN    := $(BUILD)/plain/pgjsonb-storaged
VENV     := $(BUILD)/venv
PYTEST   := "$(VENV)/bin/python" -m pytest -c tests/pytest.ini
MKVENV   := $(PYTHON) tests/harness/mkvenv.py
# With its scratch files on the same file system, Go puts a binary in place with
# one rename: a second make never runs half of one.
GOBUILD  := mkdir -p "$(BUILD)/tmp" && GOTMPDIR="$(BUILD)/tmp" $(GO) build

GOLANGCI_VERSION := v2.15.0
GOLANGCI         ?= $(BUILD)/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint

# A tests/*/targets.mk appends the targets that .ci/run calls after `make test`.
LONG_SUITES :=

export AWS_EC2_METADATA_DISABLED := true

.PHONY: build build-plain dist venv testpg test-env test test-go test-python pytest test-long cover
.PHONY: lint lint-go lint-python lint-venv clean

build:
	$(GOBUILD) $(GOBUILDFLAGS) -o $(DAEMON) ./cmd/pgjsonb-storaged

# For the tests of memory, which the race detector multiplies.
build-plain:
	$(GOBUILD) -race=false -o "$(PLAIN)" ./cmd/pgjsonb-storaged

PLATFORMS ?= linux-amd64 linux-arm64 darwin-amd64 darwin-arm64

dist:
	for platform in $(PLATFORMS); do \
		CGO_ENABLED=0 GOOS=$${platform%-*} GOARCH=$${platform#*-} \
			$(GO) build -trimpath -ldflags=-s -o dist/pgjsonb-storaged-$$platform ./cmd/pgjsonb-storaged || exit; done
	cd dist && $$(command -v sha256sum || echo shasum -a 256) pgjsonb-storaged-* > SHA256SUMS

include $(wildcard tests/*/targets.mk)

venv:
	@$(MKVENV) "$(VENV)" tests/requirements.txt $(wildcard tests/*/requirements.txt)

testpg:
	@$(GOBUILD) -o "$(BUILD)/testpg" ./tests/pgtest/testpg

# All that a Python test needs.
test-env: venv testpg $(if $(PGJSONB_TEST_DAEMON),,build)

test: test-go test-python

# Go tests find Python, their oracle, in PGJSONB_TEST_PYTHON.
test-go: venv
	PGJSONB_TEST_PYTHON="$(VENV)/bin/python" $(GO) test $(GOTESTFLAGS) $(PKGS)

test-python: test-env
	$(PYTEST) -n $(WORKERS) -m "not long" tests

# Chosen tests, long ones too: make pytest T="tests/daemon/test_blobs.py -k large"
pytest: test-env
	$(PYTEST) $(or $(T),$(error name the tests: make pytest T=tests/daemon))

test-long: $(LONG_SUITES)

COVER   := $(BUILD)/cover
COVERED  = $$($(GO) list $(PKGS) | grep -v /tests/ | paste -s -d , -)

# What the Go tests of PKGS and the Python tests in T reach in PKGS, together:
#   make cover PKGS=./pack/... T=tests/pack
# A failed test fails the target, but only after the figures are printed.
# A daemon writes its counts when it exits, so one that a test kills adds nothing.
# It writes none unless its main package is instrumented too.
cover: venv testpg s3server
	rm -rf "$(COVER)" && mkdir -p "$(COVER)/counts"
	$(GOBUILD) -covermode=atomic -coverpkg="$(COVERED),./cmd/pgjsonb-storaged" -o "$(COVER)/pgjsonb-storaged" ./cmd/pgjsonb-storaged
	PGJSONB_TEST_PYTHON="$(VENV)/bin/python" $(GO) test -covermode=atomic -coverpkg="$(COVERED)" $(GOTESTFLAGS) $(PKGS) \
		-args -test.gocoverdir="$(COVER)/counts" || touch "$(COVER)/failed"
	GOCOVERDIR="$(COVER)/counts" PGJSONB_TEST_DAEMON="$(COVER)/pgjsonb-storaged" \
		$(PYTEST) -n $(WORKERS) -m "not long" $(or $(T),tests) || touch "$(COVER)/failed"
	$(GO) tool covdata textfmt -i "$(COVER)/counts" -pkg "$(COVERED)" -o "$(COVER)/profile.txt"
	$(GO) tool covdata percent -i "$(COVER)/counts" -pkg "$(COVERED)"
	@echo 'To see the lines: $(GO) tool cover -html "$(COVER)/profile.txt"'
	@test ! -e "$(COVER)/failed" || { echo "cover: a test failed; see above" >&2; exit 1; }

lint: lint-go lint-python

lint-go: $(if $(filter file,$(origin GOLANGCI)),.build/golangci-lint-$(GOLANGCI_VERSION)/golangci-lint)
	"$(GOLANGCI)" run --allow-parallel-runners $(PKGS)

.build/golangci-lint-%/golangci-lint:
	GOBIN="$(CURDIR)/$(@D)" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*

lint-venv:
	@$(MKVENV) "$(BUILD)/lint-venv" tests/requirements-lint.txt

# mypy checks source, not tests: the harness, the demo and the shim.
TYPED = tests/harness $(wildcard tests/demo/demo.py) \
	$(shell find python-shim -name '*.py' -not -path '*/tests/*' -not -path '*/build/*' -not -path '*/.*' 2>/dev/null)

lint-python: lint-venv venv
	"$(BUILD)/lint-venv/bin/ruff" check .
	"$(BUILD)/lint-venv/bin/mypy" --python-executable "$(VENV)/bin/python" $(TYPED)

clean:
	rm -rf bin dist .build
