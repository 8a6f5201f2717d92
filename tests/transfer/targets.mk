.PHONY: test-transfer fuzz-filestorage

LONG_SUITES += test-transfer

test-transfer: test-env $(if $(PGJSONB_CORPUS),plone-venv)
	$(PYTEST) -n $(WORKERS) -m long tests/transfer

fuzz-filestorage:
	$(GO) test -run '^$$' -fuzz FuzzReader -fuzztime $(FUZZTIME) ./cmd/pgjsonb-storaged/internal/filestorage
