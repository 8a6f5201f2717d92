.PHONY: wheel test-install test-interrupts

LONG_SUITES += test-install test-interrupts

wheel: venv
	"$(VENV)/bin/python" -m pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir "$(BUILD)/dist" ./python-shim

test-install: test-env
	$(PYTEST) tests/shim/test_shim_install.py

test-interrupts: test-env
	$(PYTEST) -m long tests/shim/test_shim_every_line.py
