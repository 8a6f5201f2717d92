"""What sites and add-ons that grew up with ZEO's client expect of the shim."""

import inspect
import logging
import os
import stat
from contextlib import closing
from pathlib import Path

import pytest
import ZODB
from ZEO.cache import ClientCache
from ZEO.ClientStorage import ClientStorage as StockStorage
from ZODB.blob import Blob
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileStorage
from ZODB.POSException import ReadOnlyError
from ZODB.utils import p64, z64

from harness.clients import CLIENT_KINDS
from harness.daemons import binary, run_command
from harness.records import commit, record
from pgjsonb_client import ClientStorage


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


@pytest.fixture(params=[0o022, 0o027, 0o077], ids=oct)
def umask(request):
    before = os.umask(request.param)
    yield request.param
    os.umask(before)


def committed_blob(connection, content=b"content"):
    with connection.transaction_manager:
        connection.root.blob = blob = Blob(content)
    blob._p_activate()
    return blob


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def test_the_positional_arguments_are_zeos():
    ours = inspect.signature(ClientStorage).parameters.values()
    theirs = [name for name in inspect.signature(StockStorage).parameters if not name.startswith("_")]
    assert [each.name for each in ours if each.kind is each.POSITIONAL_OR_KEYWORD] == theirs


def test_it_has_the_public_attributes_of_zeos_client(daemon, clients, tmp_path):
    for_zeos_own_use = """info invalidateTransaction notify_connected notify_disconnected receiveBlobChunk
        receiveBlobStart receiveBlobStop set_server_addr tpc_end""".split()
    storage = clients.storage(daemon, blob_dir=str(tmp_path), credentials={}, username="u", password="p", realm="r")
    with closing(StockStorage(daemon.address)) as stock:
        missing = [name for name in dir(stock) if not name.startswith("_") and not hasattr(storage, name)]
    assert missing == for_zeos_own_use
    assert (storage.blob_dir, storage.shared_blob_dir, storage.is_read_only()) == (str(tmp_path), False, False)
    assert storage.getName() == storage.__name__ == daemon.endpoint


def test_a_wait_timeout_of_zero_is_the_default(daemon, clients):
    assert clients.storage(daemon, wait_timeout=0).is_connected()


@pytest.mark.parametrize("kind", [str, Path, lambda path: ClientCache(str(path))], ids=["str", "path", "object"])
def test_cache_names_the_cache_file(daemon, clients, tmp_path, kind):
    tid = commit(clients.storage(daemon), (z64, z64, record("kept")))
    with closing(ClientStorage(daemon.address, cache=kind(tmp_path / "cache"))) as storage:
        storage.load(z64)
    with closing(ClientCache(str(tmp_path / "cache"))) as cache:
        assert cache.load(z64) == (record("kept"), tid)


def test_a_cache_of_another_kind_is_refused():
    with pytest.raises(TypeError, match="cache must be"):
        ClientStorage("/nowhere", cache={})


def test_a_read_only_client_packs(daemon, clients, database):
    writer = clients.connection(daemon)
    committed_blob(writer)
    with writer.transaction_manager:
        del writer.root.blob
    reader = clients.storage(daemon, read_only=True)
    reader.pack()
    assert database.value("SELECT count(*) FROM object_state") == 1
    with pytest.raises(ReadOnlyError):
        reader.new_oid()


def test_shared_blob_dir_leaves_the_old_files_alone(daemon, clients, tmp_path, caplog):
    folder = tmp_path / "blobstorage"
    with closing(ZODB.DB(FileStorage(str(tmp_path / "Data.fs"), blob_dir=str(folder)))) as old:
        with old.transaction() as connection:
            connection.root.blob = Blob(b"old" * 1000)
    (folder / "tmp" / "upload").write_bytes(b"old")

    def state(paths):
        return {path: (path.read_bytes(), path.stat().st_ctime_ns) for path in paths if path.is_file()}

    before = state(folder.rglob("*"))
    with caplog.at_level(logging.INFO, "pgjsonb_client"):
        connection = clients.connection(daemon, blob_dir=str(folder), shared_blob_dir=True, blob_cache_size=10)
    for content in b"first blob", b"second blob":
        assert Path(committed_blob(connection, content).committed()).read_bytes() == content
    assert len(list(folder.glob("pgjsonb/**/*.blob"))) == 1
    assert len(before) == 3 and state(before) == before
    assert sum("shared-blob-dir" in line for line in caplog.messages) == 1


def test_fshelper_names_the_file_that_loadblob_gives(daemon, clients):
    blob = committed_blob(clients.connection(daemon))
    storage, key = clients.storage(daemon), (blob._p_oid, blob._p_serial)
    helper, path = storage.fshelper, storage.loadBlob(*key)
    assert helper.getBlobFilename(*key) == os.path.join(helper.base_dir, helper.layout.getBlobFilePath(*key)) == path
    assert helper.splitBlobFilename(path) == key
    assert list(helper.listOIDs()) == [(blob._p_oid, os.path.dirname(path))]
    assert helper.temp_dir == storage.temporaryDirectory()


def test_blobs_follow_the_umask_in_the_cache_and_in_an_export(daemon, clients, database, tmp_path, umask):
    connection = clients.connection(daemon, blob_dir=str(tmp_path / "cache"))
    blob = committed_blob(connection)
    done = run_command("export", tmp_path / "out" / "Data.fs", "--dsn", database.dsn, "--data-dir", tmp_path / "data")
    assert done.returncode == 0, done.stderr
    # collective.exportimport notes this path, and later joins it to a blob folder.
    relative = connection.db().storage.fshelper.layout.getBlobFilePath(blob._p_oid, blob._p_serial)
    for path in Path(blob.committed()), tmp_path / "out" / "blobs" / relative:
        assert (path.read_bytes(), mode(path)) == (b"content", 0o444 & ~umask)
        assert {mode(folder) for folder in path.parents if tmp_path in folder.parents} == {0o777 & ~umask}
    assert mode(tmp_path / "out" / "Data.fs") == mode(tmp_path / "out" / "blobs" / ".layout") == 0o666 & ~umask


def test_blobs_that_the_first_release_cached_are_trimmed_and_not_read(daemon, clients, tmp_path):
    blob = committed_blob(clients.connection(daemon))
    storage = clients.storage(daemon, blob_dir=str(tmp_path / "cache"), blob_cache_size=1000)
    base = Path(storage.fshelper.base_dir)
    old = base.parent / blob._p_oid[-1:].hex() / f"{base.name}.{blob._p_oid.hex()}.{blob._p_serial.hex()}.blob"
    old.parent.mkdir(parents=True)
    old.write_bytes(bytes(2000))
    assert Path(storage.loadBlob(blob._p_oid, blob._p_serial)).read_bytes() == b"content"
    assert not old.parent.exists()


def stock_key(address):
    with closing(StockStorage(address)) as stock:
        return stock.sortKey()


@pytest.mark.parametrize("host", ["127.0.0.1", "localhost", None])
def test_the_sort_key_is_the_stock_clients(start_daemon, clients, short_tmp_path, host):
    daemon = start_daemon(listen="127.0.0.1:0" if host else str(short_tmp_path / "socket"))
    address = (host, daemon.address[1]) if host else daemon.address
    storage = clients.storage([str(short_tmp_path / "nobody"), address], wait=False)
    assert storage.sortKey() == stock_key(address)


def test_the_sort_key_follows_a_new_address_but_not_within_a_commit(start_daemon, clients):
    first, second = start_daemon(), start_daemon()
    storage, transaction = clients.storage(first), TransactionMetaData()
    key = storage.sortKey()
    storage.new_addr(second.address)
    storage.tpc_begin(transaction)
    first.kill()
    storage.ping()
    assert storage.sortKey() == key
    storage.tpc_abort(transaction)
    assert storage.sortKey() == stock_key(second.address) != key
    commit(storage, (p64(1), z64, record("through the second")))


def test_the_sort_key_does_not_raise_without_a_daemon(clients, short_tmp_path):
    address = str(short_tmp_path / "nobody")
    assert clients.storage(address, wait=False, wait_timeout=0.01).sortKey() == f"1:{address}"


def test_private_daemons_of_one_database_share_a_sort_key(database, monkeypatch):
    monkeypatch.setenv("PGJSONB_DAEMON_BIN", str(binary()))
    with closing(ClientStorage(dsn=database.dsn)) as one, closing(ClientStorage(dsn=database.dsn)) as other:
        assert one.sortKey() == other.sortKey()
        assert one.getName() == "private pgjsonb-storaged"
        with pytest.raises(ValueError, match="private daemon"):
            one.new_addr("/elsewhere")
