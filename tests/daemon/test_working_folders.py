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


def test_an_export_leaves_everything_to_the_owner_of_the_folder(start_daemon, database, service_folder):
    with closing(ZODB.DB(ClientStorage(start_daemon().address))) as db, db.transaction() as connection:
        connection.root.blob = Blob(os.urandom(5 << 20))  # so large that it goes through the cache
    places = "var/filestorage/Data.fs", "--blob-dir", "var/blobstorage"
    done = run_command("export", *places, "--dsn", database.dsn, cwd=service_folder)
    assert done.returncode == 0, done.stderr
    assert len(list(service_folder.glob("var/blobstorage/**/*.blob"))) == 1
    assert [path for path in service_folder.rglob("*") if path.lstat().st_uid != UID] == []


@pytest.fixture
def serve_as_service(service_folder, closed_port):
    """Return the error of a start, which gets as far as a missing PostgreSQL at best."""
    program = shutil.copy(binary(), service_folder)  # where the service's user can reach it

    def serve(data_dir):
        command = [program, "serve", "--listen", "127.0.0.1:0", "--data-dir", data_dir]
        command += ["--dsn", f"host=127.0.0.1 port={closed_port} user=zope sslmode=disable"]
        # Under `make cover`, a daemon that cannot write its counts adds a complaint to its error.
        env = environment({"HOME": str(service_folder), "GOCOVERDIR": str(service_folder)})
        done = subprocess.run(command, user=UID, group=GID, env=env, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode == 1, done.stderr
        return done.stderr

    return serve


@pytest.mark.parametrize(("closed", "mode"), [("data/spool", 0o500), ("data", 0o555), ("data", 0o000)])
def test_a_folder_that_cannot_be_written_stops_the_start_and_the_remedy_mends_it(
    closed, mode, service_folder, serve_as_service
):
    data = service_folder / "data"
    (service_folder / closed).mkdir(parents=True)
    if closed != "data":
        os.chown(data, UID, GID)
    bystander = service_folder / closed / "bystander"
    bystander.touch()
    (service_folder / closed).chmod(mode)

    cause, _, remedy = serve_as_service(data).partition("run as root: ")
    assert f"{closed}: permission denied" in cause
    subprocess.run(remedy, shell=True, check=True)
    assert "connection refused" in serve_as_service(data)
    assert bystander.stat().st_uid == os.geteuid()


def test_the_remedy_for_a_folder_that_cannot_be_made_leaves_its_parent_alone(service_folder, serve_as_service):
    parent = service_folder / "lib"
    parent.mkdir(0o000)
    assert serve_as_service(parent / "data").endswith(f"enter {parent}\n")
    parent.chmod(0o555)
    _, _, remedy = serve_as_service(parent / "data").partition("run as root: ")
    parent.chmod(0o755)  # the remedy is for root, who we may not be
    subprocess.run(remedy, shell=True, check=True)
    assert "connection refused" in serve_as_service(parent / "data")
    assert parent.stat().st_uid == os.geteuid()
