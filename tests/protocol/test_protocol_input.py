"""What is not a well-behaved ZEO 5 client."""

import pickle
import random
import select
import struct

import pytest
from protocol_logs import check_health, wait_for_warning, warnings
from ZEO.Exceptions import ServerException
from ZODB.blob import Blob
from ZODB.POSException import POSKeyError, StorageError
from ZODB.utils import z64

from harness.records import begin, commit, record
from harness.waiting import wait_until
from harness.wire import Wire, frame

ENCODINGS = pytest.mark.parametrize("flags", [[], ["--msgpack"]], ids=["Z5", "M5"])


@ENCODINGS
@pytest.mark.client("stock")
def test_bad_input_closes_that_connection_alone(start_daemon, clients, tmp_path, flags):
    daemon = start_daemon(*flags)
    bystander = clients.storage(daemon)
    voted = begin(bystander, [(z64, z64, record({}))])
    bystander.tpc_vote(voted)
    junk = random.Random(1).randbytes(1000)
    made = tmp_path / "made-by-a-pickle"
    cases = [
        (False, junk, "not a ZEO client"),
        (False, frame(junk), "not a ZEO client"),
        (False, frame(b""), "not a ZEO client"),
        (False, frame(b"Zope"), "not a ZEO client"),
        (False, b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n", "not a ZEO client"),
        (False, frame(b"Z5") + struct.pack(">I", 1 << 20), "frame too large"),
        (False, frame(b"Z5") + frame(pickle.dumps((1, False, "new_oids", ()), 3)), "before register"),
        (True, struct.pack(">I", (512 << 20) + 1), "frame too large"),
        (True, b"\xff" * 4, "frame too large"),
        (True, frame(junk), "closed a connection"),
        (True, frame(b""), "closed a connection"),
        (True, frame(b"cos\nmkdir\n(V%s\ntR." % bytes(made)), "closed a connection"),
    ]
    for count, (registered, data, cause) in enumerate(cases):
        with Wire(daemon) as wire:
            if registered:
                wire.register()
            wire.socket.sendall(data)
            assert wire.closed(), data
        assert cause in wait_until(lambda seen=count: warnings(daemon)[seen:])[0], data
    assert len(warnings(daemon)) == len(cases)
    assert not made.exists()
    tid = bystander.tpc_finish(voted)
    assert clients.storage(daemon).load(z64) == (record({}), tid)


@ENCODINGS
def test_a_bad_call_gets_an_error_and_the_connection_goes_on(start_daemon, flags):
    with Wire(start_daemon(*flags)) as wire:
        wire.register()
        for method, args, cause in [
            ("shutdown", (), "has no method"),
            ("loadBefore", (), "TypeError"),
            ("loadBefore", (b"short", z64), "TypeError"),
            ("history", (z64, "many"), "TypeError"),
            ("vote", (7,), "StorageTransactionError"),
            ("iterator_next", (7,), "is not open"),
            ("register", ("1", False), "registered already"),
        ]:
            flag, error = wire.call(method, *args)
            assert flag == 2 and cause in str(error), method
        assert wire.call("lastTransaction") == (0, z64)


@ENCODINGS
@pytest.mark.client("stock")
def test_heartbeats_get_no_reply_and_do_not_disturb_a_commit(start_daemon, clients, flags):
    daemon = start_daemon(*flags)
    with Wire(daemon) as wire:
        wire.register()
        wire.heartbeat()
        assert wire.call("ping") == (0, None)
        wire.send(0, True, "tpc_begin", (7, b"", b"", {}, None, " "))
        wire.heartbeat()
        wire.send(0, True, "storea", (z64, z64, record({}), 7))
        assert wire.call("vote", 7)[0] == 0
        wire.heartbeat()
        wire.send(1, False, "tpc_finish", (7,))
        while (reply := wire.read())[2] == "info":
            pass
    assert clients.storage(daemon).load(z64) == (record({}), reply[3])
    assert warnings(daemon) == []


def test_a_health_check_logs_nothing(daemon):
    before = daemon.log
    check_health(daemon)
    with Wire(daemon):
        pass
    daemon.stop()
    assert [line for line in daemon.log.removeprefix(before).splitlines() if "msg=stopped" not in line] == []


def test_a_zeo_4_client_is_told_to_upgrade(daemon):
    with Wire(daemon) as wire:
        wire.socket.sendall(frame(b"Z4") + frame(pickle.dumps((1, 0, "getAuthProtocol", ()), 1)))
        number, _, name, (kind, error) = pickle.loads(wire.read_frame())
        assert (number, name, kind) == (1, ".reply", StorageError)
        assert "upgrade the client to ZEO 5.2" in str(error)
        # A real one would lose the reply if the daemon hung up now.
        assert select.select([wire.socket], [], [], 0.2)[0] == []
        wire.heartbeat()
        assert wire.closed()
    wait_for_warning(daemon, "upgrade the client")


@pytest.mark.client("stock")
def test_a_shared_blob_dir_is_refused_with_the_remedy(daemon, clients):
    writer = clients.connection(daemon)
    writer.root.old = Blob(b"old")
    writer.transaction_manager.commit()
    sharing = clients.connection(daemon, shared_blob_dir=True)
    sharing.root.new = Blob(b"new")
    with pytest.raises(ServerException, match="set shared-blob-dir to false"):
        sharing.transaction_manager.commit()
    sharing.transaction_manager.abort()
    assert list(clients.connection(daemon).root()) == ["old"]
    wait_for_warning(daemon, "shared-blob-dir")
    # The client looks in its folder and never asks the daemon.
    with pytest.raises(POSKeyError, match="No blob file"):
        sharing.root.old.open()
    storage = sharing.db().storage
    commit(storage, (storage.new_oid(), z64, record({})))
