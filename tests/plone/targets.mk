.PHONY: plone-venv test-plone

LONG_SUITES += test-plone

plone-venv:
	@$(MKVENV) "$(BUILD)/plone-venv" tests/plone/pins.txt

test-plone: test-env plone-venv
	$(PYTEST) tests/plone
