"""How long an object stays: undo, pruning, backups and copies."""

import subprocess

import pytest
import transaction
from blob_steps import assert_holds, used_keys, write

from harness.daemons import run_command
from harness.waiting import wait_until

PRUNING = "--retention", "1s"


@pytest.fixture
def dump_and_restore(database, new_database):
    def copy():
        restored = new_database()
        dump = subprocess.run(["pg_dump", database.dsn], check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["psql", "-qX", "-v", "ON_ERROR_STOP=1", restored.dsn], input=dump, check=True)
        return restored

    return copy


def wait_released(database, keys):
    wait_until(lambda: not keys & used_keys(database), "the old revision to be pruned")


def test_undo_shares_the_old_object(start_s3_daemon, s3, clients, database):
    daemon = start_s3_daemon("--history-mode", "preserving")
    db = clients.db(daemon)
    write(db, file=b"one")
    write(db, file=b"two")
    with transaction.TransactionManager() as undoing:
        db.undo(db.undoLog(0, 1)[0]["id"], undoing)

    one, two, undone = database.sql("SELECT s3_key FROM blob_state ORDER BY tid")
    assert one == undone != two
    assert len(s3.requests("PUT")) == 2
    assert_holds(clients.db(daemon), file=b"one")
    s3.assert_matches(database)


@pytest.mark.client("stock")
@pytest.mark.long
def test_yesterdays_dump_finds_its_blobs(start_daemon, s3, clients, database, dump_and_restore):
    flags = *s3.flags(), "--blob-threshold", "0", *PRUNING
    daemon = start_daemon(*flags)
    db = clients.db(daemon)
    write(db, file=b"yesterday")
    restored, old = dump_and_restore(), used_keys(database)
    write(db, file=b"today")
    wait_released(database, old)

    assert_holds(clients.db(start_daemon(*flags, dsn=restored.dsn)), file=b"yesterday")


@pytest.mark.client("stock")
def test_an_object_goes_only_when_its_delay_is_over(start_s3_daemon, s3, clients, database):
    db = clients.db(start_s3_daemon("--s3-delete-after", "10s", *PRUNING))
    write(db, a=b"old a", b=b"old b")
    due, waiting = old = used_keys(database)
    write(db, a=b"new a", b=b"new b")
    wait_released(database, old)
    database.sql("UPDATE pgjsonb_blob_content SET since = now() + interval '1 hour' WHERE key = %s", waiting)
    database.sql("UPDATE pgjsonb_blob_content SET since = now() - interval '10 s' WHERE key = %s", due)

    wait_until(lambda: not database.sql("SELECT 1 FROM pgjsonb_blob_content WHERE key = %s", due))
    assert s3.keys() == used_keys(database) | {waiting}


@pytest.mark.client("stock")
@pytest.mark.long
def test_a_copy_deletes_nothing_until_it_claims(start_s3_daemon, s3, clients, database, dump_and_restore, tmp_path):
    original = start_s3_daemon()
    write(clients.db(original), file=b"original")
    copy, inherited = dump_and_restore(), used_keys(database)
    daemon = start_s3_daemon(*PRUNING, dsn=copy.dsn)
    assert "is a copy" in daemon.log
    db = clients.db(daemon)
    assert_holds(db, file=b"original")
    write(db, file=b"changed")
    wait_released(copy, inherited)

    # Each round of cleanup that has something due reads the marker; the second proves the first over.
    rounds = len(s3.requests("GET", "owner.json"))
    wait_until(lambda: len(s3.requests("GET", "owner.json")) >= rounds + 2)
    assert s3.requests("DELETE") == []
    assert_holds(clients.db(original), file=b"original")

    original.stop()
    claim = run_command("blobs", "claim", "--dsn", copy.dsn, "--data-dir", tmp_path / "claim", *s3.flags())
    assert claim.returncode == 0, claim.stderr
    s3.assert_matches(copy)
    assert not inherited & s3.keys()


@pytest.mark.client("stock")
@pytest.mark.long
def test_a_copy_deletes_only_under_its_own_prefix(daemon, start_s3_daemon, s3, clients, database, dump_and_restore):
    write(clients.db(daemon), file=b"original")
    copy = dump_and_restore()
    db = clients.db(start_s3_daemon("--s3-prefix", "staging", *PRUNING, dsn=copy.dsn))
    assert_holds(db, file=b"original")
    write(db, file=b"first")
    old = used_keys(copy)
    write(db, file=b"second")
    wait_released(copy, old)

    s3.assert_matches(copy, "staging/")
    assert len(s3.keys("staging/")) == 1
    s3.assert_matches(database, "site/")


def test_another_database_is_refused_the_prefix(daemon, start_s3_daemon, new_database):
    with pytest.raises(RuntimeError, match="belongs to another database"):
        start_s3_daemon(dsn=new_database().dsn)
