.PHONY: test-cluster

LONG_SUITES += test-cluster

test-cluster: test-env
	$(PYTEST) -n 2 -m long tests/cluster
