.PHONY: bench-blobs bench-import bench-index bench-pack peers-venv

PEERS := $(BUILD)/peers-venv

peers-venv:
	@$(BENCH_PYTHON) tests/harness/mkvenv.py "$(PEERS)" tests/bench/requirements-peers.txt

bench-blobs: test-env
	@PYTHONPATH=tests:python-shim/src "$(VENV)/bin/python" tests/bench/bench_blobs.py

bench-pack: build peers-venv
	@PYTHONPATH=tests:python-shim/src "$(PEERS)/bin/python" tests/bench/bench_pack.py $(OBJECTS)

bench-import: build peers-venv
	@PYTHONPATH=tests:python-shim/src "$(PEERS)/bin/python" tests/bench/bench_import.py

bench-index: test-env
	@PYTHONPATH=tests:python-shim/src "$(VENV)/bin/python" tests/bench/bench_index.py
