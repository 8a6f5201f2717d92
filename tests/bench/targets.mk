.PHONY: bench bench-level bench-profile bench-shootout bench-blobs bench-import bench-backup bench-index bench-pack peers-venv bench-plone-venv

PEERS := $(BUILD)/peers-venv
BENCH := PYTHONPATH=tests:tests/bench:python-shim/src "$(PEERS)/bin/python"

peers-venv:
	@$(BENCH_PYTHON) tests/harness/mkvenv.py "$(PEERS)" tests/bench/requirements-peers.txt tests/bench/requirements-bench.txt

bench-plone-venv:
	@$(BENCH_PYTHON) tests/harness/mkvenv.py "$(BUILD)/bench-plone-venv" tests/plone/pins.txt tests/bench/requirements-peers.txt

bench: build peers-venv bench-plone-venv
	@$(BENCH) tests/bench/bench.py --chart "$(BUILD)/bench.svg" $(ARGS)

bench-level: build peers-venv
	@$(BENCH) tests/bench/bench_level.py $(ARGS)

bench-profile: build peers-venv
	@$(BENCH) tests/bench/bench_profile.py

bench-shootout: build peers-venv
	@$(BENCH) tests/bench/bench_shootout.py

bench-blobs: test-env
	@PYTHONPATH=tests:python-shim/src "$(VENV)/bin/python" tests/bench/bench_blobs.py

bench-pack: build peers-venv
	@$(BENCH) tests/bench/bench_pack.py $(OBJECTS)

bench-import: build peers-venv
	@$(BENCH) tests/bench/bench_import.py

bench-backup: test-env
	@PYTHONPATH=tests:tests/bench:python-shim/src "$(VENV)/bin/python" tests/bench/bench_backup.py

bench-index: test-env
	@PYTHONPATH=tests:python-shim/src "$(VENV)/bin/python" tests/bench/bench_index.py
