.PHONY: test-wayback

LONG_SUITES += test-wayback

test-wayback: test-env plone-venv
	$(PYTEST) -n $(WORKERS) --dist worksteal -m long tests/wayback
