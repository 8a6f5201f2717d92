.PHONY: s3server test-backups test-blobs-large

LONG_SUITES += test-backups test-blobs-large

test-env: s3server

s3server:
	@$(GOBUILD) -o "$(BUILD)/s3server" ./tests/blobs/s3server

# Apart from `make test`, because a downloaded PostgreSQL has no pg_dump.
test-backups: test-env
	$(PYTEST) -m long tests/blobs/test_blob_lifetime.py tests/blobs/test_blob_clones.py

test-blobs-large: venv testpg s3server build-plain
	PGJSONB_TEST_DAEMON="$(PLAIN)" $(PYTEST) -n $(WORKERS) -rP tests/blobs/test_blob_large.py
