"""S3 that stalls, refuses or cuts short, and transactions that never finish."""

from concurrent.futures import wait

import pytest
from blob_steps import IN_PARTS, MIB, assert_holds, content, read, used_keys, vote_blob, write
from ZEO.Exceptions import ClientDisconnected, ServerException

from harness.records import commit, record
from harness.s3 import age_unused_keys
from harness.waiting import PATIENCE, wait_until

DATA = content(MIB)
IMPATIENT = "--s3-timeout", "500ms"


def test_others_commit_and_read_during_an_upload(start_s3_daemon, s3, clients, database, background):
    daemon = start_s3_daemon("--s3-timeout", "10m")
    uploader, other = clients.db(daemon), clients.db(daemon)
    write(uploader, slow=b"old", quick=b"old")
    wait_until(lambda: other.lastTransaction() == uploader.lastTransaction())
    s3.fail("stall", "PUT", times=1)
    upload = background(write, uploader, slow=DATA)
    wait_until(lambda: "stall" in s3.requests("PUT"))

    background(write, other, quick=b"new").result(PATIENCE)
    assert_holds(clients.db(daemon), slow=b"old", quick=b"new")
    assert not upload.done()
    s3.heal()
    upload.result(PATIENCE)
    assert_holds(clients.db(daemon), slow=DATA, quick=b"new")
    s3.assert_matches(database)


@pytest.mark.parametrize(
    ("method", "fault"),
    [("PUT", "503"), ("PUT", "stall"), ("PUT", "stall-reply")]
    + [("GET", "503"), ("GET", "stall"), ("GET", "stall-body"), ("GET", "cut")],
)
def test_a_passing_fault_is_retried(start_s3_daemon, s3, clients, database, method, fault):
    daemon = start_s3_daemon(*IMPATIENT)
    s3.fail(fault, method, times=1)
    write(clients.db(daemon), file=DATA)

    assert_holds(clients.db(daemon), file=DATA)
    assert s3.requests(method)[:2] == [fault, ""]
    s3.assert_matches(database)


@pytest.mark.parametrize(("fault", "cause"), [("503", "503"), ("stall-reply", "timeout")])
def test_a_failed_upload_fails_the_vote(start_s3_daemon, s3, clients, database, tmp_path, fault, cause):
    storage = clients.storage(start_s3_daemon(*IMPATIENT))
    s3.fail(fault, "PUT")
    with pytest.raises(ServerException, match=f"upload s3://bucket/site/blobs/.*{cause}"):
        vote_blob(storage, DATA, tmp_path)

    assert database.value("SELECT count(*) FROM object_state") == 0
    s3.heal()
    storage.tpc_finish(vote_blob(storage, DATA, tmp_path))
    age_unused_keys(database)
    s3.assert_matches(database)
    assert len(s3.keys()) == 1


def test_nothing_is_asked_of_s3_after_the_vote(daemon, s3, clients, database, tmp_path):
    storage = clients.storage(daemon)
    meta = vote_blob(storage, DATA, tmp_path)
    for method in "PUT", "POST", "GET", "HEAD", "DELETE":
        s3.fail("503", method, "")
    storage.tpc_finish(meta)

    assert len(used_keys(database)) == 1
    s3.assert_matches(database)


@pytest.mark.parametrize("fault", ["503", "cut", "stall-body"])
def test_a_failed_download_is_an_error_and_is_not_kept(start_s3_daemon, s3, clients, fault):
    daemon = start_s3_daemon(*IMPATIENT)
    write(clients.db(daemon), file=DATA)
    reader = clients.db(daemon)
    s3.fail(fault, "GET")
    with pytest.raises(ServerException, match="download s3://bucket/site/blobs/"):
        read(reader, "file")

    assert list((daemon.data_dir / "blob-cache").iterdir()) == []
    s3.heal()
    assert_holds(reader, file=DATA)


def test_a_damaged_or_missing_object_is_an_error(daemon, s3, clients):
    write(clients.db(daemon), file=DATA)
    [key] = s3.keys()
    s3.path(key).write_bytes(DATA[::-1])
    with pytest.raises(ServerException, match="checksum"):
        read(clients.db(daemon), "file")
    s3.path(key).unlink()
    with pytest.raises(ServerException, match="no such object"):
        read(clients.db(daemon), "file")


def test_an_abort_leaks_nothing_even_if_a_deletion_fails(daemon, s3, clients, database, tmp_path):
    storage = clients.storage(daemon)
    storage.tpc_abort(vote_blob(storage, DATA, tmp_path))
    commit(storage, (storage.new_oid(), bytes(8), record({})))  # the abort has been handled
    assert len(s3.keys()) == 1
    s3.fail("503", "DELETE", times=1)
    age_unused_keys(database)

    s3.assert_matches(database)
    assert s3.keys() == set()


def test_cleanup_spares_the_upload_of_a_voted_transaction(daemon, s3, clients, database, tmp_path):
    storage = clients.storage(daemon)
    storage.tpc_abort(vote_blob(storage, b"aborted", tmp_path))
    [aborted] = s3.keys()
    meta = vote_blob(storage, DATA, tmp_path)
    database.sql("UPDATE pgjsonb_blob_content SET since = now() - interval '1 day' WHERE key = %s", aborted)
    wait_until(lambda: aborted not in s3.keys(), "a round of cleanup")
    storage.tpc_finish(meta)

    assert len(s3.keys()) == 1
    s3.assert_matches(database)


@pytest.mark.parametrize(("size", "match"), [(MIB, ".blob"), (IN_PARTS, "partNumber=2")], ids=["whole", "in parts"])
def test_a_kill_during_an_upload_leaks_nothing(daemon, s3, clients, database, background, size, match):
    db = clients.db(daemon, wait_timeout=2)
    write(db, kept=b"kept")
    kept = s3.keys()
    s3.fail("stall-reply", "PUT", match)
    upload = background(write, db, lost=content(size))
    wait_until(lambda: "stall-reply" in s3.requests("PUT") and (s3.keys() - kept or s3.unfinished_uploads()))
    daemon.kill()
    s3.heal()
    daemon.start()
    with pytest.raises(ClientDisconnected):
        upload.result(PATIENCE)
    age_unused_keys(database)

    s3.assert_matches(database)
    assert s3.keys() == kept
    assert [path for path in (daemon.data_dir / "spool").rglob("*") if path.is_file()] == []
    assert_holds(clients.db(daemon), kept=b"kept")


def test_a_kill_after_the_vote_leaks_nothing(daemon, s3, clients, database, tmp_path):
    vote_blob(clients.storage(daemon), DATA, tmp_path)
    daemon.kill()
    assert len(s3.keys()) == 1
    age_unused_keys(database)
    daemon.start()

    s3.assert_matches(database)
    assert s3.keys() == set()


@pytest.mark.client("shim")
def test_a_slow_bucket_is_not_taken_for_a_frozen_daemon(daemon, s3, clients, background, monkeypatch):
    """A frozen one would be given up after 4 s here, and the commit with it."""
    db = clients.db(daemon)
    monkeypatch.setattr("pgjsonb_client.link.PING_AFTER", 0.5)
    monkeypatch.setattr("pgjsonb_client.link.GIVE_UP_AFTER", 3.5)
    s3.fail("stall-reply", "PUT")
    upload = background(write, db, file=DATA)
    wait_until(lambda: "stall-reply" in s3.requests("PUT"))
    assert not wait([upload], 6).done
    s3.heal()
    upload.result(PATIENCE)
    assert_holds(clients.db(daemon), file=DATA)
