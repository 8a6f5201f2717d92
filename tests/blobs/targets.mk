.PHONY: s3server test-backups test-blobs-large

LONG_SUITES += test-backups test-blobs-large

test-env: s3server

s3server:
	@$(GOBUILD) -o "$(BUILD)/s3server" ./tests/blobs/s3server

# Apart from `make test`, because a downloaded PostgreSQL has no pg_dump.
test-backups: test-env
	$(PYTEST) -m long tests/blobs/test_blob_lifetime.py

# The race detector multiplies memory, so this suite has a daemon of its own without it.
test-blobs-large: venv testpg s3server
	$(GOBUILD) -race=false -o "$(BUILD)/plain/pgjsonb-storaged" ./cmd/pgjsonb-storaged
	PGJSONB_TEST_DAEMON="$(BUILD)/plain/pgjsonb-storaged" $(PYTEST) -n $(WORKERS) -rP tests/blobs/test_blob_large.py
