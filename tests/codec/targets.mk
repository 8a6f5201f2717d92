.PHONY: test-corpus test-codec-large bench-codec fuzz-codec

LONG_SUITES += $(if $(PGJSONB_CORPUS),test-corpus) test-codec-large

FUZZTIME ?= 20s

test-corpus: venv
	@test -d "$(PGJSONB_CORPUS)" || { echo "test-corpus: set PGJSONB_CORPUS to a folder of databases (*.fs, *.fs.gz, *.tar.xz)" >&2; exit 1; }
	PGJSONB_TEST_PYTHON="$(VENV)/bin/python" $(GO) test -tags corpus -count=1 -v -run TestCorpus ./codec

test-codec-large: test-env
	$(GO) test -tags long -count=1 -run TestLimits ./codec
	$(PYTEST) -m long tests/codec

bench-codec:
	@$(BENCH_PYTHON) tests/harness/mkvenv.py "$(BUILD)/bench-codec-venv" tests/codec/requirements-bench.txt
	@$(GOBUILD) -o "$(BUILD)/codecbench" ./tests/codec/codecbench
	@"$(BUILD)/bench-codec-venv/bin/python" tests/codec/codec_bench.py "$(BUILD)/codecbench" \
		"$(or $(PGJSONB_CORPUS),$(error set PGJSONB_CORPUS))/plone6/site.tar.xz"

fuzz-codec:
	$(GO) test -run '^$$' -fuzz FuzzScanner -fuzztime $(FUZZTIME) ./codec/pickle
	for target in FuzzParse FuzzRoundTrip FuzzDecode; do \
		$(GO) test -run '^$$' -fuzz $$target -fuzztime $(FUZZTIME) ./codec || exit; done
