.PHONY: s3server test-blobs-large

LONG_SUITES += test-blobs-large

test-env: s3server

s3server:
	@$(GOBUILD) -o "$(BUILD)/s3server" ./tests/blobs/s3server

# The race detector multiplies memory, so this suite has a daemon of its own without it.
test-blobs-large: venv testpg s3server
	$(GOBUILD) -race=false -o "$(BUILD)/plain/pgjsonb-storaged" ./cmd/pgjsonb-storaged
	PGJSONB_TEST_DAEMON="$(BUILD)/plain/pgjsonb-storaged" $(PYTEST) -n $(WORKERS) -rP -m long tests/blobs
