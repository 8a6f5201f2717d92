.PHONY: zeo52-venv test-conformance

LONG_SUITES += test-conformance

zeo52-venv:
	@$(MKVENV) "$(BUILD)/zeo52-venv" tests/conformance/requirements-zeo52.txt

# A few tests take most of the time, so an idle worker takes over the other's queue.
test-conformance: test-env zeo52-venv
	$(PYTEST) -n $(WORKERS) --dist worksteal tests/conformance
