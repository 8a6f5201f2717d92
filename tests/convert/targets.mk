.PHONY: test-convert convert-venv

LONG_SUITES += test-convert

# zodbconvert and the storages that it reads. zodb-pgjsonb needs Python 3.12 or later.
convert-venv:
	@$(BENCH_PYTHON) tests/harness/mkvenv.py "$(BUILD)/convert-venv" tests/bench/requirements-peers.txt

test-convert: test-env convert-venv
	$(PYTEST) -n $(WORKERS) tests/convert
