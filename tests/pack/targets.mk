.PHONY: test-pack

LONG_SUITES += test-pack

test-pack: test-env
	$(PYTEST) -n 2 --dist worksteal -m long tests/pack
