.PHONY: test-sql

LONG_SUITES += test-sql

test-sql: test-env $(if $(PGJSONB_CORPUS),plone-venv)
	$(PYTEST) -m long tests/sql
