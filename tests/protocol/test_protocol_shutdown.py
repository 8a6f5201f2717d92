"""SIGTERM lets what is under way finish."""

import random
from hashlib import sha256

import pytest
from protocol_logs import warnings
from ZODB.blob import Blob
from ZODB.utils import z64

from harness.records import begin, record
from harness.waiting import PATIENCE
from harness.wire import Wire


def terminate(daemon):
    """Return once the daemon has acted on the signal, which an idle connection shows."""
    with Wire(daemon) as idle:
        daemon.process.terminate()
        assert idle.closed()


def test_a_voted_commit_finishes_and_an_unvoted_one_does_not(daemon, clients, database):
    voter, other = clients.storage(daemon), clients.storage(daemon)
    begin(other, [(other.new_oid(), z64, record({}))])
    voted = begin(voter, [(z64, z64, record({"a": 1}))])
    voter.tpc_vote(voted)
    terminate(daemon)
    tid = voter.tpc_finish(voted)
    assert daemon.process.wait(PATIENCE) == 0
    assert database.sql("SELECT zoid, tid FROM object_state") == [(0, int.from_bytes(tid, "big"))]
    assert warnings(daemon) == []


@pytest.mark.client("stock")
def test_a_download_finishes_while_its_client_keeps_talking(daemon, clients):
    content = random.Random(1).randbytes(20 << 20)  # more than sockets hold
    connection = clients.connection(daemon)
    blob = connection.root.blob = Blob(content)
    connection.transaction_manager.commit()
    blob._p_activate()
    with Wire(daemon) as wire:
        wire.register()
        wire.send(1, False, "sendBlob", (blob._p_oid, blob._p_serial))
        assert wire.read()[2] == "receiveBlobStart"
        terminate(daemon)
        # A socket that is closed too early answers this with a reset, and drops what it had yet to send.
        received = bytearray()
        while piece := wire.input.read1(32 << 10):
            received += piece
            wire.heartbeat()
    messages = []
    while received:
        end = 4 + int.from_bytes(received[:4], "big")
        messages.append(wire.decode(bytes(received[4:end])))
        del received[:end]
    *chunks, stop, reply = messages
    assert b"".join(args[2] for *_, args in chunks) == content
    assert (stop[2], reply) == ("receiveBlobStop", (1, 0, ".reply", (len(content), sha256(content).digest())))
    assert daemon.process.wait(PATIENCE) == 0
