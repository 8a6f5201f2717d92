"""zodbconvert between a FileStorage and the shim."""

import time

import pytest
from convert_contents import current, records
from convert_steps import PRESERVING, add_page, convert, filestorage, read_file, refusal, shim
from ZODB.POSException import POSKeyError
from ZODB.utils import u64

from harness.waiting import wait_until

pytestmark = pytest.mark.long


def test_a_history_goes_in_and_out_whole_and_incrementally(start_daemon, site, tmp_path):
    inside, out = shim(start_daemon(*PRESERVING)), filestorage(tmp_path / "out")
    convert(site, inside)
    convert(inside.plus("read-only true"), out)
    before = site.contents()
    assert sum(bool(record["blob"]) for record in records(before)) == 8
    assert inside.contents() == before
    assert out.contents() == before

    with site.db() as db:
        add_page(db, "later", b"written after the first copy")
    assert "has data" in refusal(site, inside)
    convert(site, inside, "--incremental")
    convert(site, inside, "--incremental")  # with nothing new
    convert(inside, out, "--incremental")
    after = site.contents()
    assert len(after) == len(before) + 1
    assert inside.contents() == after
    assert out.contents() == after


def test_a_history_free_database_takes_a_site_works_and_gives_it_back(daemon, database, site, tmp_path):
    convert(site, shim(daemon), "--incremental")  # into an empty one
    expected = site.contents()
    assert current(shim(daemon).contents()) == current(expected)
    assert database.value("SELECT count(*) FROM object_state WHERE state->'data'->>'title' = 'large'") == 1
    with shim(daemon).db() as db:
        assert read_file(db, "small") == b"second draft"
        oid, _ = add_page(db, "new", b"written after the move")
    assert u64(oid) > max(int(record["oid"], 16) for record in records(expected))
    out = filestorage(tmp_path / "out")
    convert(shim(daemon), out)
    assert current(out.contents()) == current(shim(daemon).contents())


def test_an_undo_whose_source_revision_was_packed_away_goes_out(start_daemon, site, tmp_path):
    inside, out = shim(start_daemon(*PRESERVING)), filestorage(tmp_path / "out")
    convert(site, inside)
    with inside.db() as db:
        db.pack(time.time())
    packed = inside.contents()
    assert len(records(packed)) < len(records(site.contents()))
    convert(inside, out)
    assert out.contents() == packed


def test_a_packed_file_goes_in(start_daemon, site):
    with site.db() as db:
        db.pack(time.time())
    inside = shim(start_daemon(*PRESERVING))
    convert(site, inside)
    assert {each["status"] for each in site.contents()} == {"p"}
    assert inside.contents() == site.contents()


def test_a_dry_run_writes_nothing(daemon, site):
    assert "Would copy 11 transactions" in convert(site, shim(daemon), "--dry-run")
    assert shim(daemon).contents() == []


def test_clear_is_refused_unless_the_daemon_allows_it(start_daemon, site):
    inside = shim(start_daemon(*PRESERVING))
    with inside.db() as db:
        add_page(db, "precious", b"the only copy")
    before = inside.contents()
    assert "--allow-clear" in refusal(site, inside, "--clear")
    assert inside.contents() == before


def test_clear_replaces_everything_and_other_clients_forget_it(start_daemon, database, site):
    daemon, other = start_daemon(*PRESERVING, "--allow-clear"), start_daemon()
    with shim(daemon).db() as near, shim(other).db() as far:
        add_page(near, "small", b"from before")  # with tids above those that the copy brings
        gone = add_page(near, "gone", b"from before")
        readers = [near, far]
        for db in readers:
            db.storage.ping()
            assert read_file(db, "small") == b"from before"

        convert(site, shim(daemon), "--clear")

        expected = site.contents()
        assert shim(other).contents() == expected
        assert database.value("SELECT count(*) FROM blob_state") == sum(bool(r["blob"]) for r in records(expected))
        for db in readers:
            wait_until(lambda db=db: db.lastTransaction().hex() == expected[-1]["tid"], "the client to follow")
            assert read_file(db, "small") == b"second draft"
            with db.transaction() as connection:
                assert "gone" not in connection.root()
            with pytest.raises(POSKeyError):
                db.storage.loadSerial(*gone)
        for number, db in enumerate(readers):  # the oids that they had in hand are the site's now
            db.storage.ping()
            oid, _ = add_page(db, f"new {number}", b"from after")
            assert u64(oid) > max(int(record["oid"], 16) for record in records(expected))
