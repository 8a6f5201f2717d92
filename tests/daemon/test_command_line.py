import re
import socket
from pathlib import Path

import pytest
from ZODB.utils import load_current, z64

from harness.daemons import run_command
from harness.records import commit, record
from harness.waiting import PATIENCE


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--no-such-flag"], "--no-such-flag"),
        (["--history-mode", "sometimes"], "sometimes"),
        (["--history-mode"], "--history-mode"),
        (["--listen", "127.0.0.1:99999"], "99999"),
        (["--listen", "127.0.0.1"], "127.0.0.1"),
        (["--msgpack=perhaps"], "perhaps"),
        (["stray"], "flags only"),
    ],
)
def test_a_bad_flag_is_one_line(refused, database, flags, cause):
    assert re.search(cause, refused(*flags))
    assert database.value("SELECT to_regclass('object_state')") is None


def test_a_bad_variable_is_named(refused):
    assert "PGJSONB_MSGPACK" in refused(env={"PGJSONB_MSGPACK": "perhaps"})


def test_a_port_in_use_is_one_line(refused):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        complaint = refused(listen=address)
    assert address in complaint and "in use" in complaint


def test_an_unreachable_database_is_one_line(refused, closed_port):
    complaint = refused(dsn=f"host=127.0.0.1 port={closed_port}")
    assert str(closed_port) in complaint and "refused" in complaint


def test_a_missing_database_is_one_line(refused, database):
    assert "absent" in refused(dsn=database.dsn + " dbname=absent")


def test_the_default_address_is_zeos():
    assert re.search(r"--listen .*127\.0\.0\.1:8100", run_command("serve", "--help").stdout)


def test_variables_stand_in_for_flags(start_daemon, refused, database, short_tmp_path):
    env = {
        "PGJSONB_DSN": database.dsn,
        "PGJSONB_LISTEN": str(short_tmp_path / "zeo.sock"),
        "PGJSONB_DATA_DIR": str(short_tmp_path / "data"),
        "PGJSONB_HISTORY_MODE": "preserving",
        "PGJSONB_MSGPACK": "true",
    }
    daemon = start_daemon(dsn=None, listen=None, data_dir=None, env=env)
    with socket.socket(socket.AF_UNIX) as wire, wire.makefile("rb") as stream:
        wire.settimeout(PATIENCE)
        wire.connect(env["PGJSONB_LISTEN"])
        assert stream.read(6) == b"\0\0\0\2M5"
    assert Path(env["PGJSONB_DATA_DIR"]).is_dir()
    daemon.stop()
    assert "preserving" in refused("--history-mode", "free")


def test_a_flag_outranks_its_variable(start_daemon, short_tmp_path):
    daemon = start_daemon(env={"PGJSONB_LISTEN": str(short_tmp_path / "zeo.sock")})
    assert daemon.address[0] == "127.0.0.1"


def test_a_unix_socket_serves_again_after_a_kill(start_daemon, clients, refused, short_tmp_path):
    path = short_tmp_path / "zeo.sock"
    daemon = start_daemon(listen=path)
    assert "in use" in refused(listen=path)
    storage = clients.storage(str(path))
    tid = commit(storage, (z64, z64, record(1)))
    storage.close()

    daemon.kill()
    daemon.start()
    assert load_current(clients.storage(str(path)), z64) == (record(1), tid)
    daemon.stop()
    assert not path.exists()


def test_a_file_in_the_sockets_place_is_kept(refused, short_tmp_path):
    path = short_tmp_path / "Data.fs"
    path.write_text("precious")
    assert str(path) in refused(listen=path)
    assert path.read_text() == "precious"
