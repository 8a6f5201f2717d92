"""`export`, read back by ZODB."""

import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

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
    rewrite,
    served_history,
    undo_last,
)
from transfer_steps import FREE, PRESERVING, assert_loads_newest
from ZODB.utils import p64, u64

from harness.waiting import wait_until

pytestmark = pytest.mark.client("shim")


def test_zodb_reads_undoes_and_packs_an_export(site, target):
    history = site.history()
    target.load(site, *PRESERVING)
    out = target.export()
    assert out.path.read_bytes()[:4] == b"FS30" and (out.blobs / ".layout").read_text().strip() == "bushy"
    assert out.history() == history
    with out.db() as db:
        for each in history:
            for oid, revision in each.revisions.items():
                if revision.data:
                    assert digest(db.storage.loadBefore(oid, p64(u64(each.tid) + 1))[0]) == revision.data
        undo_last(db)
        pack_until(db.storage, db.lastTransaction())
        assert [attachment_of(db, name) for name in ("small", "large")] == [b"second draft", LARGE]
        with db.transaction() as connection:
            assert "last" not in connection.root()


def test_a_plain_history_comes_back_byte_for_byte_under_either_magic(pages, target, tmp_path):
    with pages.db() as db:
        add_page(db, "file", b"content")
    target.load(pages, *PRESERVING)
    assert target.export().path.read_bytes() == pages.path.read_bytes()
    out = Site(tmp_path / "pour Python 2 é.fs", tmp_path / "pièces jointes")
    target.succeed("export", out, "--python2", "--blob-dir", out.blobs)
    assert out.path.read_bytes() == b"FS21" + pages.path.read_bytes()[4:]
    assert out.history() == pages.history()


def test_what_clients_wrote_and_pack_left_is_exported(target, start_daemon, clients):
    db = clients.db(start_daemon(*PRESERVING))
    add_page(db, "page", b"first")
    rewrite(db, "page", b"second")
    undo_last(db)
    assert target.export().history() == served_history(db.storage)

    pack_until(db.storage, db.lastTransaction())  # the undo's back pointer now leads nowhere
    out = target.export()
    assert newest(out.history()) == newest(served_history(db.storage))
    target.succeed("verify", out)
    with out.db() as copy:
        assert attachment_of(copy, "page") == b"first"


def test_free_mode_exports_a_file_that_zodb_opens(site, target):
    target.load(site, *FREE)
    with target.export().storage() as storage:
        assert_loads_newest(storage, site.history())


def test_nothing_is_overwritten(site, target):
    target.load(site)
    before = fingerprint(site.blobs), site.path.read_bytes()
    assert str(site.path) in target.refuse("export", site, "--blob-dir", site.path.parent / "unused")
    assert str(site.blobs) in target.refuse("export", site.path.with_name("New.fs"))
    assert (fingerprint(site.blobs), site.path.read_bytes()) == before
    assert not list(site.path.parent.glob("New.fs*"))


@pytest.mark.parametrize(
    "damage",
    [
        """UPDATE object_state SET state = '{"data": {"title": "lost"}}' WHERE state->'data'->>'title' = 'last'""",
        "UPDATE blob_state SET data = 'the END' WHERE data = 'the end'",
    ],
    ids=["record", "blob"],
)
def test_an_export_that_meets_damage_fails_and_leaves_no_file(site, target, tmp_path, damage):
    target.load(site)
    target.plant(damage)
    out = Site.at(tmp_path / "out")
    assert "0x" in target.refuse("export", out)
    assert not out.path.exists()


def test_only_import_creates_a_schema(pages, target, tmp_path):
    for command in ["export", tmp_path / "Out.fs"], ["verify", pages], ["check"]:
        target.refuse(*command)
    assert target.database.value("SELECT to_regclass('object_state')") is None


@pytest.mark.parametrize("mode", [FREE, PRESERVING], ids=["free", "preserving"])
def test_an_export_beside_a_writer_is_one_moment(target, start_daemon, clients, mode):
    db = clients.db(start_daemon(*mode))
    names = [f"page-{n}" for n in range(5)]
    for name in names:
        add_page(db, name, b"0")
    done = threading.Event()

    def write():
        for n in itertools.takewhile(lambda _: not done.is_set(), itertools.count(1)):
            with db.transaction() as connection:
                for page in connection.root().values():
                    page["round"] = n
                    with page["file"].open("w") as file:
                        file.write(b"%d" % n)

    with ThreadPoolExecutor() as pool:
        writer = pool.submit(write)
        try:
            wait_until(lambda: len(target.tids()) > 10 or writer.done(), "the writer to start")
            out = target.export()
            assert target.check()["findings"] == []
        finally:
            done.set()
        writer.result()

    with out.db() as copy, copy.transaction() as connection:
        [last] = {page["round"] for page in connection.root().values()}
        assert {attachment_of(copy, name) for name in names} == {b"%d" % last}
    if mode == PRESERVING:
        exported = out.history()
        assert exported == served_history(db.storage)[: len(exported)]


def test_a_description_too_long_for_a_filestorage_is_cut_and_named(daemon, clients, target):
    db = clients.db(daemon)
    with db.transaction("x" * 70_000) as connection:
        connection.root.title = "kept"
    out = Site.at(target.directory / "out")
    assert f"{u64(db.lastTransaction()):#018x}" in target.succeed("export", out)
    assert out.history()[-1].description == b"x" * 65_535
