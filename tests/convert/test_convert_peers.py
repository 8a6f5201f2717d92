"""Sites from and to RelStorage, and from zodb-pgjsonb."""

import pytest
from convert_contents import current, records
from convert_steps import PRESERVING, convert, read_file, relstorage, shim, shim_beside_zodb_pgjsonb, zodb_pgjsonb

pytestmark = pytest.mark.long

both_modes = pytest.mark.parametrize("history", [True, False], ids=["preserving", "free"])


def without(transaction, oids):
    return {**transaction, "records": [record for record in transaction["records"] if record["oid"] not in oids]}


def assert_works(storage):
    with storage.db() as db:
        assert read_file(db, "small") == b"second draft"
        assert len(read_file(db, "large")) == 3 << 20
        with db.transaction() as connection:
            assert list(connection.root.index) == list(range(1200))
            connection.root.index[7]["text"] = "changed"


@both_modes
def test_a_site_moves_in_from_relstorage_and_back(start_daemon, new_database, site, tmp_path, history):
    source = relstorage(new_database(), tmp_path / "source-blobs", history)
    convert(site, source, "--incremental")  # RelStorage's other way fails on a FileStorage's undone creations
    inside = shim(start_daemon(*PRESERVING if history else ()))
    convert(source, inside)
    moved = inside.contents()
    assert moved == source.contents()
    assert current(moved) == current(site.contents())
    assert_works(inside)

    back = relstorage(new_database(), tmp_path / "back-blobs", history)
    convert(inside, back)
    shape = records if history else current
    assert shape(back.contents()) == shape(inside.contents())


@both_modes
def test_a_site_moves_in_from_zodb_pgjsonb(start_daemon, new_database, site, history):
    source = zodb_pgjsonb(new_database(), history)
    convert(site, source)
    inside = shim_beside_zodb_pgjsonb(start_daemon(*PRESERVING if history else ()))
    convert(source, inside)
    moved = inside.contents()
    # It pickles records anew, so they are not the file's bytes. Those of blobs get ZODB's spelling back.
    blob_oids = {record["oid"] for record in records(moved) if record["blob"]}
    for copied, original in zip(moved, source.contents(), strict=True):
        status = original["status"] if history else "p"  # so that no rollback goes to a moment that is not whole
        assert without(copied, blob_oids) == without({**original, "status": status}, blob_oids)
    blobs = {oid: record["blob"] for oid, record in current(moved).items()}
    assert {oid: record["blob"] for oid, record in current(site.contents()).items()}.items() <= blobs.items()
    assert_works(inside)
