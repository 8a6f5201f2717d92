"""The spool and the caches, of the daemon and of the shim."""

import os
import shutil
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest
import ZODB
from ZODB.blob import Blob

from harness.daemons import binary, environment, run_command
from harness.waiting import PATIENCE
from pgjsonb_client import ClientStorage
from pgjsonb_client.private import PrivateDaemon

# The service's user. Only root can act as another.
UID, GID = (65534, 65534) if os.geteuid() == 0 else (os.geteuid(), os.getegid())


@pytest.fixture
def service_folder():
    with tempfile.TemporaryDirectory(dir="/tmp") as name:
        os.chown(name, UID, GID)
        yield Path(name)


def test_folders_that_vanish_come_back(start_daemon):
    daemon = start_daemon()
    content = os.urandom(5 << 20)  # too much for the spool's memory
    with closing(ZODB.DB(ClientStorage(daemon.address))) as db:
        client_cache = Path(db.storage.temporaryDirectory()).parent
        shutil.rmtree(daemon.data_dir)
        shutil.rmtree(client_cache)
        with db.transaction() as connection:
            connection.root.blob = blob = Blob(content)
        oid, tid = blob._p_oid, db.lastTransaction()
        shutil.rmtree(daemon.data_dir)
        shutil.rmtree(client_cache)
        assert Path(db.storage.loadBlob(oid, tid)).read_bytes() == content
    assert (daemon.data_dir / "blob-cache").is_dir()


def test_a_private_daemon_whose_socket_has_vanished_is_started_again(database, monkeypatch):
    monkeypatch.setenv("PGJSONB_DAEMON_BIN", str(binary()))
    with closing(PrivateDaemon(database.dsn, {})) as daemon:
        daemon.ensure_running()
        shutil.rmtree(Path(daemon.address).parent)
        daemon.ensure_running()
        with closing(ClientStorage(daemon.address)) as storage:
            assert len(storage.new_oid()) == 8


def test_an_import_leaves_everything_to_the_owner_of_the_folder(service_folder, tmp_path):
    ZODB.DB(str(tmp_path / "Data.fs")).close()
    done = run_command("import", tmp_path / "Data.fs", "--data-dir", service_folder / "new" / "data")
    assert done.returncode == 0, done.stderr
    assert {"spool", "blob-cache", "postgres"} <= set(os.listdir(service_folder / "new" / "data"))
    assert [path for path in service_folder.rglob("*") if path.lstat().st_uid != UID] == []


def test_the_shims_folders_take_their_parents_owner(start_daemon, service_folder):
    ClientStorage(start_daemon().address, blob_dir=str(service_folder / "blobs")).close()
    assert {path.name: path.stat().st_uid for path in service_folder.rglob("*")} == {"blobs": UID, "tmp": UID}


def test_a_spool_that_cannot_be_written_stops_the_start_and_the_remedy_mends_it(service_folder, closed_port):
    program = shutil.copy(binary(), service_folder)  # where the service's user can reach it
    (service_folder / "spool").mkdir(0o500)

    def serve():
        command = [program, "serve", "--listen", "127.0.0.1:0", "--data-dir", service_folder]
        command += ["--dsn", f"host=127.0.0.1 port={closed_port} user=zope sslmode=disable"]
        env = environment({"HOME": str(service_folder)})
        done = subprocess.run(command, user=UID, group=GID, env=env, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 1, done.stderr
        return done.stderr

    cause, _, remedy = serve().partition("run as root: ")
    assert "spool: permission denied" in cause
    subprocess.run(remedy, shell=True, check=True)
    assert "connection refused" in serve()
