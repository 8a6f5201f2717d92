.PHONY: wheel test-install

LONG_SUITES += test-install

wheel: venv
	"$(VENV)/bin/python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$(BUILD)/dist" ./python-shim

test-install: test-env
	$(PYTEST) tests/shim/test_shim_install.py
