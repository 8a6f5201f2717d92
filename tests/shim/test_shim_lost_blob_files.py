"""Blobs whose local files vanish while a client uses them. What is committed is whole, or the commit fails."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import ZODB.utils
from ZODB.blob import Blob
from ZODB.interfaces import BlobError

from harness.clients import CLIENT_KINDS

OLD = b"0123456789" * 900


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


class Site:
    """One loaded blob, in a cache that has room for no other."""

    def __init__(self, daemon, clients, folder):
        self.folder = folder
        self._other = clients.db(daemon, server_sync=True)
        self.connection = clients.connection(daemon, blob_dir=str(folder), blob_cache_size=10_000)
        self.manager = self.connection.transaction_manager
        with self.manager:
            self.connection.root.blob = self.blob = Blob(OLD)
        self.path = Path(self.blob.committed())

    def trim(self):
        with self.connection.db().transaction() as connection:
            connection.add(Blob(bytes(9000)))
        assert not self.path.exists()

    def empty(self):
        for path in self.folder.iterdir():
            shutil.rmtree(path, ignore_errors=True)

    def write(self, mode, data):
        with self.blob.open(mode) as file:
            file.write(data)

    def stored(self):
        with self._other.transaction() as connection, connection.root.blob.open() as file:
            return file.read()


@pytest.fixture
def site(daemon, clients, tmp_path):
    return Site(daemon, clients, tmp_path / "cache")


@pytest.mark.parametrize("lose", [Site.trim, Site.empty])
def test_a_loaded_blob_works_without_its_cached_file(site, lose, tmp_path):
    for mode in "r", "c":
        lose(site)
        with site.blob.open(mode) as file:
            assert file.read() == OLD
    lose(site)
    assert Path(site.blob.committed()).read_bytes() == OLD

    def check(change, expected):
        site.path = Path(site.blob.committed())
        lose(site)
        change()
        site.manager.commit()
        assert site.stored() == expected

    def with_savepoints():
        site.manager.savepoint()
        site.write("a", b"kept")
        savepoint = site.manager.savepoint()
        site.write("a", b"undone")
        savepoint.rollback()

    check(lambda: site.write("a", b"more"), OLD + b"more")
    check(lambda: site.write("r+", b"head"), b"head" + OLD[4:] + b"more")
    check(with_savepoints, b"head" + OLD[4:] + b"morekept")
    check(lambda: site.write("w", OLD), OLD)
    (tmp_path / "upload").write_bytes(b"consumed")
    check(lambda: site.blob.consumeFile(str(tmp_path / "upload")), b"consumed")


def test_an_interrupted_copy_is_not_taken_for_whole(site, monkeypatch):
    def interrupted(source, target):
        target.write(source.read(4))
        raise TimeoutError

    with monkeypatch.context() as patch, pytest.raises(TimeoutError):
        patch.setattr(ZODB.utils, "cp", interrupted)
        site.blob.open("a")
    site.write("a", b"more")
    site.manager.commit()
    assert site.stored() == OLD + b"more"


@pytest.mark.parametrize("savepoint", [False, True], ids=["working copy", "savepoint"])
@pytest.mark.parametrize("then", ["append", "commit"])
def test_uncommitted_changes_that_vanish_fail_their_transaction_only(site, savepoint, then):
    site.write("a", b"lost")
    if savepoint:
        site.manager.savepoint()
    site.empty()
    site.connection.db().storage.temporaryDirectory()  # as any other thread's blob would
    with pytest.raises((BlobError, FileNotFoundError)):
        site.write("a", b"more") if then == "append" else site.manager.commit()
    site.manager.abort()
    assert site.stored() == OLD
    site.write("a", b"again")
    site.manager.commit()
    assert site.stored() == OLD + b"again"


def test_a_savepoint_that_vanished_is_not_read_as_the_older_content(site):
    site.write("a", b"lost")
    site.manager.savepoint()
    site.empty()
    with pytest.raises(BlobError, match="abort the transaction"):
        site.blob.open()


def test_reads_go_on_while_the_cache_is_emptied_again_and_again(site):
    def read():
        with site.blob.open() as file:
            return file.read()

    with ThreadPoolExecutor(1) as pool:
        for _ in range(50):
            emptied = pool.submit(site.empty)
            assert read() == OLD
            emptied.result()
