.PHONY: test-chaos chaos

LONG_SUITES += test-chaos

test-chaos: test-env
	$(PYTEST) -n $(WORKERS) --dist worksteal tests/chaos

chaos: test-env
	CHAOS_FAULTS=$(or $(FAULTS),1000) CHAOS_SEED=$(or $(SEED),$$(date +%s)) $(PYTEST) -rP tests/chaos/test_chaos.py -k nothing_is_lost
