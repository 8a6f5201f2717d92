"""What a database holds after an import, as its clients see it."""

import zlib

import pytest
from transfer_files import (
    LARGE,
    Site,
    add_page,
    attachment_of,
    digest,
    fingerprint,
    newest,
    pack_until,
    revisions,
    served_history,
    undo_last,
)
from transfer_steps import FREE, PRESERVING, assert_loads_newest, highest_oid, ids_in
from ZODB.blob import Blob
from ZODB.Connection import TransactionMetaData
from ZODB.POSException import UndoError
from ZODB.serialize import ObjectWriter
from ZODB.TimeStamp import TimeStamp
from ZODB.utils import p64, u64

from harness.records import finish, record

pytestmark = pytest.mark.client("shim")


def test_preserving_mode_takes_every_revision(site, target, start_daemon, clients):
    history, before = site.history(), fingerprint(site.path.parent)
    output = target.succeed("import", site, *PRESERVING)
    blobs = sum(1 for revision in revisions(history) if revision.blob)
    assert f"Imported {len(history)} transactions, " in output and f" and {blobs} blobs" in output
    assert u64(history[-1].tid) in ids_in(output) and "cut off" not in output
    target.succeed("verify", site)
    assert fingerprint(site.path.parent) == before

    storage = clients.storage(start_daemon())
    assert served_history(storage) == history
    assert_loads_newest(storage, history)
    superseded_by = {}
    for each in reversed(history):
        for oid, revision in each.revisions.items():
            if revision.data:
                data, *span = storage.loadBefore(oid, p64(u64(each.tid) + 1))
                assert (digest(data), *span) == (revision.data, each.tid, superseded_by.get(oid))
            superseded_by[oid] = each.tid


def test_free_mode_is_the_default_and_takes_current_records_only(site, target, database, start_daemon, clients):
    history = site.history()
    target.load(site)
    assert database.value("SELECT history_mode FROM pgjsonb_database") == "free"
    assert database.value("SELECT count(*) FROM object_history") == 0
    blobs = {(u64(oid), u64(tid)) for oid, (tid, _, blob) in newest(history).items() if blob}
    assert set(database.sql("SELECT zoid, tid FROM blob_state")) == blobs
    target.succeed("verify", site)
    assert target.check()["damage"] == 0

    storage = clients.storage(start_daemon())
    assert storage.lastTransaction() == history[-1].tid
    assert_loads_newest(storage, history)


def test_states_and_metadata_are_queryable_under_the_usual_indexes(site, target, database, new_target, start_daemon):
    target.load(site, *PRESERVING)
    assert database.sql("SELECT state->'data'->>'word' FROM object_state WHERE state->'data' ? 'word'") == [("wins",)]
    assert database.value("SELECT username FROM transaction_log WHERE description = 'Füge last hinzu'") == "rédactrice"
    fresh = new_target()
    start_daemon(dsn=fresh.database.dsn)
    assert target.indexes() == fresh.indexes() and len(fresh.indexes()) > 3


@pytest.mark.parametrize("mode", [FREE, PRESERVING], ids=["free", "preserving"])
@pytest.mark.client("stock")
def test_a_site_goes_on_with_new_oids(site, target, start_daemon, clients, mode):
    with site.db() as db:  # the highest oid is now that of an object that no longer exists
        add_page(db, "undone")
        undo_last(db)
    target.load(site, *mode)
    db = clients.db(start_daemon())
    assert u64(add_page(db, "new", b"fresh")._p_oid) > highest_oid(site.history())
    assert [attachment_of(db, name) for name in ("small", "large", "new")] == [b"second draft", LARGE, b"fresh"]
    assert target.check()["damage"] == 0


def test_an_imported_transaction_can_be_undone(site, target, start_daemon, clients):
    target.load(site, *PRESERVING)
    db = clients.db(start_daemon())
    undo_last(db)
    with site.db() as original:
        undo_last(original)
    assert served_history(db.storage)[-1].revisions.keys() == site.history()[-1].revisions.keys()
    ours, theirs = newest(served_history(db.storage)), newest(site.history())
    assert {oid: found[1:] for oid, found in ours.items()} == {oid: found[1:] for oid, found in theirs.items()}


@pytest.mark.parametrize("until", [7, pytest.param(-1, marks=pytest.mark.long)], ids=["among the undos", "to the end"])
def test_a_packed_file(site, target, new_target, start_daemon, clients, until):
    tid = site.history()[until].tid
    with site.storage() as storage:
        pack_until(storage, tid)
    history = site.history()
    assert history[0].status == "p"
    target.load(site, *PRESERVING)
    target.succeed("verify", site)
    assert target.check()["damage"] == 0
    target.assert_holds(site)
    storage = clients.storage(start_daemon())
    assert served_history(storage) == history
    assert len(storage.undoLog(0, 100)) == sum(each.status == " " for each in history)

    free = new_target()
    free.load(site, *FREE)
    free.assert_holds_newest(site)


def test_a_packed_transaction_cannot_be_undone(pages, target, start_daemon, clients):
    with pages.db() as db:
        last = db.undoLog()[0]["id"]
        pack_until(db.storage, db.lastTransaction())
    target.load(pages, *PRESERVING)
    db = clients.db(start_daemon())
    with pytest.raises(UndoError), db.transaction() as connection:
        db.undo(last, connection.transaction_manager.get())


def test_twenty_years_of_history_with_compressed_and_encrypted_blobs(target, tmp_path):
    site, upload = Site.at(tmp_path / "site"), tmp_path / "upload"
    blob = ObjectWriter().serialize(Blob())
    records = {p64(1): b".z" + zlib.compress(blob), p64(1 << 63): b".e" + blob[::-1]}
    with site.storage() as storage:
        for tid in p64(1), *(TimeStamp(year, 6, 1, 0, 0, 0).raw() for year in range(2004, 2025, 2)):
            meta = TransactionMetaData()
            storage.tpc_begin(meta, tid)
            storage.restore(p64(0), tid, record({"data": {"tid": tid}}), "", None, meta)
            for oid, data in records.items():
                upload.write_bytes(oid + tid)
                storage.restoreBlob(oid, tid, data, str(upload), None, meta)
            finish(storage, meta)
    assert target.load(site, *PRESERVING) == (12, 36, 24)
    assert target.check()["damage"] == 0
    out = target.export()
    assert out.path.read_bytes() == site.path.read_bytes()
    for each in site.history():
        assert [out.blob_path(oid, each.tid).read_bytes() for oid in records] == [oid + each.tid for oid in records]


def test_large_blobs_go_to_s3_and_come_back(site, target, database, s3):
    target.flags += s3.flags()
    target.load(site, *PRESERVING)
    assert database.sql("SELECT blob_size FROM blob_state WHERE s3_key IS NOT NULL") == [(len(LARGE),)]
    s3.assert_matches(database)
    target.succeed("verify", site)
    assert target.check()["damage"] == 0
    target.assert_holds(site)


@pytest.mark.long
def test_the_private_postgresql_takes_an_import(site, target, start_daemon, clients, short_tmp_path):
    short_tmp_path.chmod(0o755)
    target.flags = ["--data-dir", short_tmp_path / "data"]
    target.load(site, *PRESERVING)
    daemon = start_daemon(dsn=None, data_dir=short_tmp_path / "data")
    target.succeed("verify", site)
    assert served_history(clients.storage(daemon)) == site.history()
