.PHONY: demo

demo: build
	@$(MKVENV) "$(BUILD)/demo-venv" tests/requirements-client.txt
	@PYTHONPATH=tests "$(BUILD)/demo-venv/bin/python" tests/demo/demo.py
