.PHONY: test-shim-mixins

LONG_SUITES += test-shim-mixins

# A few tests take most of the time, so an idle worker takes over the other's queue.
test-shim-mixins: test-env
	$(PYTEST) -n $(WORKERS) --dist worksteal tests/mixins
