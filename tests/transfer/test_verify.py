"""`verify` finds each kind of difference, on either side."""

import pytest
from transfer_files import LARGE, Site, add_page, pack_until
from transfer_steps import FREE, PRESERVING, first_blob, ids_in
from ZODB.utils import p64, u64, z64

from harness.records import begin, finish, record

LAST_PAGE = "state->'data'->>'title' = 'last'"
LAST = "tid = (SELECT max(tid) FROM transaction_log)"
BEFORE_LAST = "zoid = 0 AND superseded_by = (SELECT max(tid) FROM transaction_log)"

# A table, an assignment or None to delete, and the rows.
CHANGES = {
    "state": ("object_state", "state = jsonb_set(state, '{data,title}', '\"lost\"')", LAST_PAGE),
    "lost object": ("object_state", None, LAST_PAGE),
    "old state": ("object_history", "state = '{}'", BEFORE_LAST),
    "lost revision": ("object_history", None, BEFORE_LAST),
    "user": ("transaction_log", "username = 'another'", LAST),
    "description": ("transaction_log", "description = 'another'", LAST),
    "Latin-1 description": ("transaction_log", "description_raw = NULL", "description_raw IS NOT NULL"),
    "extension": ("transaction_log", "extension = ''", LAST),
    "lost transaction": ("transaction_log", None, "description = 'Index'"),
    "blob": ("blob_state", "data = 'the END'", "data = 'the end'"),
    "blob and its checksum": ("blob_state", "data = 'the END', checksum = sha256('the END')", "data = 'the end'"),
    "lost blob": ("blob_state", None, "data = 'first draft'"),
}
IN_BOTH_MODES = "state", "lost object", "blob"


@pytest.mark.parametrize(("mode", "names"), [(FREE, IN_BOTH_MODES), (PRESERVING, CHANGES)], ids=["free", "preserving"])
def test_a_change_in_the_database_is_named(site, target, subtests, mode, names):
    target.load(site, *mode)
    for name in names:
        table, _, rows = CHANGES[name]
        tid = target.database.value(f"SELECT tid FROM {table} WHERE {rows}")
        with subtests.test(name), target.planted(*CHANGES[name]):
            assert tid in ids_in(target.run(1, "verify", site).stdout)
    target.succeed("verify", site)


def test_a_damaged_row_hides_no_other_difference(pages, target):
    target.load(pages, *PRESERVING)
    target.plant("UPDATE object_state SET state = '{}' WHERE zoid IN (2, 5)")
    target.plant(f"UPDATE transaction_log SET username = 'another' WHERE {LAST}")
    output = target.run(1, "verify", pages).stdout
    assert ids_in(output) & set(range(9)) == {2, 5} and "another" in output


@pytest.mark.parametrize("mode", [FREE, PRESERVING], ids=["free", "preserving"])
def test_a_change_in_the_source_is_named(site, target, mode):
    target.load(site, *mode)
    history, whole = site.history(), site.path.read_bytes()

    site.patch(whole.index(b"entry 42"), b"E")
    assert u64(history[4].tid) in ids_in(target.run(1, "verify", site).stdout)
    site.path.write_bytes(whole)

    oid, tid = first_blob(history[3:])
    path = site.blob_path(oid, tid)
    path.chmod(0o600)
    for changed in LARGE[:-1] + b"?", LARGE[:-1], LARGE + b"?":
        path.write_bytes(changed)
        assert {u64(oid), u64(tid)} <= ids_in(target.run(1, "verify", site).stdout)
    path.write_bytes(LARGE)
    target.succeed("verify", site)

    with site.db() as db:
        add_page(db, "not imported")
        assert u64(db.lastTransaction()) in ids_in(target.run(1, "verify", site).stdout)


def test_an_object_that_the_source_lacks_is_named(pages, target):
    target.load(pages, *PRESERVING)
    target.plant(
        "INSERT INTO object_state SELECT (jsonb_populate_record(o, '{\"zoid\": 4660}')).*"
        " FROM object_state o WHERE zoid = 1"
    )
    assert 4660 in ids_in(target.run(1, "verify", pages).stdout)


@pytest.mark.client("shim")
def test_what_pack_removed_is_no_difference(site, target, start_daemon, clients):
    target.load(site, *PRESERVING)
    before = target.database.value("SELECT count(*) FROM object_history")
    pack_until(clients.storage(start_daemon()), site.history()[-1].tid)
    assert target.database.value("SELECT count(*) FROM object_history") < before
    target.succeed("verify", site)

    target.plant(f"DELETE FROM object_state WHERE {LAST_PAGE}")
    target.run(1, "verify", site)


def test_the_file_of_another_site_does_not_verify(pages, site, target):
    target.load(pages, *FREE)
    target.run(1, "verify", site)


def test_check_misses_the_root(pages, target):
    target.load(pages, *FREE)
    target.plant("DELETE FROM object_state WHERE zoid = 0")
    assert any("root object is missing" in finding["detail"] for finding in target.check(1)["findings"])


@pytest.mark.long
def test_many_revisions_are_not_each_compared_with_all(target, tmp_path):
    """That would take hours, in a database that has no statistics yet."""
    site = Site.at(tmp_path / "many")
    with site.storage() as storage:
        for start in range(0, 300_000, 1000):
            finish(storage, begin(storage, [(p64(start + n), z64, record({})) for n in range(1000)]))
    target.load(site, *PRESERVING)
    assert "300000 records" in target.succeed("verify", site)
