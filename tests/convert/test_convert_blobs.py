"""No blob is left behind in silence."""

import os

import pytest
from convert_steps import PRESERVING, Storage, add_page, convert, read_file, refusal, shim
from ZODB.POSException import POSKeyError
from ZODB.utils import oid_repr

pytestmark = pytest.mark.long


def test_the_stock_client_is_stopped_at_the_first_blob(start_daemon, site, tmp_path):
    daemon = start_daemon(*PRESERVING)
    stock = Storage("zeoclient", f"server {daemon.endpoint}\nblob-dir {tmp_path}/cache")
    assert "pgjsonb_client" in refusal(site, stock)
    assert shim(daemon).contents() == site.contents()[:1]
    convert(site, shim(daemon), "--incremental")
    assert shim(daemon).contents() == site.contents()


def test_a_lost_blob_stops_the_copy_until_its_loss_is_accepted(start_daemon, site):
    intact = site.contents()
    with site.db() as db:
        oid, tid = add_page(db, "damaged", b"about to be lost")
        add_page(db, "after", b"still here")
        os.unlink(db.storage.loadBlob(oid, tid))
        last = db.lastTransaction()
    inside = shim(start_daemon(*PRESERVING))

    message = refusal(site, inside)
    assert oid_repr(oid) in message
    assert "accept-lost-blobs" in message
    assert inside.contents() == intact

    assert oid_repr(oid) in convert(site, inside.plus("accept-lost-blobs true"), "--incremental")
    with inside.db() as db, site.open() as source:
        assert db.lastTransaction() == last
        assert db.storage.loadSerial(oid, tid) == source.loadSerial(oid, tid)
        assert read_file(db, "after") == b"still here"
        with pytest.raises(POSKeyError):
            read_file(db, "damaged")

        with db.transaction() as connection:  # the page can be mended
            connection.root.damaged["file"] = connection.root.after["file"]
        assert read_file(db, "damaged") == b"still here"


def test_a_source_without_its_blob_dir_is_not_taken_for_a_loss(start_daemon, site, tmp_path):
    inside = shim(start_daemon(*PRESERVING))
    bare = Storage("filestorage", f"path {tmp_path}/site/Data.fs")
    assert "Blobs are not supported" in refusal(bare, inside.plus("accept-lost-blobs true"))
    assert inside.contents() == site.contents()[:1]


def test_blobs_go_into_s3_and_out_to_another_database(start_daemon, database, new_database, site, s3):
    first = shim(start_daemon(*PRESERVING, *s3.flags()))
    second = shim(start_daemon(*PRESERVING, dsn=new_database().dsn))
    convert(site, first)
    assert s3.keys()
    s3.assert_matches(database)
    convert(first, second)
    assert second.contents() == site.contents()
