.PHONY: test-operations schema-dump

LONG_SUITES += test-operations

test-operations: venv testpg build-plain
	PGJSONB_TEST_DAEMON="$(PLAIN)" $(PYTEST) -n $(WORKERS) --dist worksteal -rP -m long tests/operations

# The daemon holds the lists of parts, so it is built after them.
schema-dump:
	go test -count=1 ./schema -run TestParts_ -update-parts
	$(MAKE) test-env
	PYTHONPATH=tests "$(VENV)/bin/python" tests/operations/released/make_dump.py \
		> "tests/operations/released/schema-$$($(DAEMON) version | sed 's/.*(schema \([0-9]*\).*/\1/').sql"
