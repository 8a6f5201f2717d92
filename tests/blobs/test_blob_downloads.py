"""A download ends as the right file or as an error, whatever interrupts it or happens to it on the way."""

import itertools
import logging
import random
import signal
import threading
import time
from contextlib import closing, suppress
from hashlib import sha256
from pathlib import Path

import pytest
from ZODB.blob import Blob
from ZODB.POSException import StorageError
from ZODB.utils import z64

from harness import proxy
from harness.wire import Wire, frame

HUGE = 40 << 20
CHUNKED = 5 << 20  # too large to go in one piece


def store(clients, daemon, size):
    """Return a new blob's content, and its oid and tid."""
    content = random.Random(size).randbytes(size)
    connection = clients.connection(daemon)
    blob = connection.root.blob = Blob(content)
    connection.transaction_manager.commit()
    blob._p_activate()
    return content, (blob._p_oid, blob._p_serial)


def digest(path):
    return sha256(Path(path).read_bytes()).digest()


def large_files(directory):
    return [path for path in directory.rglob("*") if path.is_file() and path.stat().st_size > 1000]


@pytest.fixture
def relay(daemon, monkeypatch):
    """A proxy that sends `relay.edit(number, chunk's frame)` in place of each chunk of a blob."""
    numbers = itertools.count()

    class EditingLink(proxy.Link):
        def _pass_replies(self):
            with suppress(OSError), self._server.makefile("rb") as replies:
                while header := replies.read(4):
                    data = frame(replies.read(int.from_bytes(header, "big")))
                    if b"receiveBlobChunk" in data[:50]:
                        data = relay.edit(next(numbers), data)
                    self._send(self._client, data)
            self._end()

    monkeypatch.setattr(proxy, "Link", EditingLink)
    with closing(proxy.Proxy(daemon.address)) as relay:
        yield relay


@pytest.mark.client("stock")
def test_one_blob_is_streamed_in_turns_and_another_passes_it(daemon, clients):
    content, huge = store(clients, daemon, HUGE)
    small_content, small = store(clients, daemon, 100)
    events, replies = [], {}
    with Wire(daemon) as wire:
        wire.register()
        for number in 1, 2, 3:
            wire.send(number, False, "sendBlob", huge)
        assert wire.read()[2] == "receiveBlobStart"
        wire.send(4, False, "sendBlob", small)
        time.sleep(0.3)  # every stream that can begin does, and waits for room in the socket
        while len(replies) < 4:
            number, _, name, body = wire.read()
            if name == ".reply":
                replies[number] = tuple(body)
            elif name != "receiveBlobChunk":
                events.append((name, body[0]))
    start, stop = ("receiveBlobStart", huge[0]), ("receiveBlobStop", huge[0])
    assert [event for event in events if event[1] == huge[0]] == [stop, start, stop, start, stop]
    assert list(replies) == [4, 1, 2, 3]
    assert replies[1] == replies[2] == replies[3] == (HUGE, sha256(content).digest())
    assert replies[4] == (100, sha256(small_content).digest())


def test_a_read_is_interrupted_beside_another_thread_and_tried_again(daemon, clients, relay, tmp_path, caplog):
    caplog.set_level(logging.CRITICAL, "ZEO")  # it reports each chunk of the second stream
    content, key = store(clients, daemon, HUGE)
    storage = clients.storage(relay.address, blob_dir=str(tmp_path / "cache"))
    done, reads = threading.Event(), []

    def keep_reading():
        while not done.is_set():
            reads.append(storage.history(z64))

    def interrupt_early(number, data):
        if number == 3:
            time.sleep(0.2)  # the other thread is waiting by now
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
            time.sleep(0.5)  # the second request meets the first in mid-stream
        return data

    def give_up(*_):
        raise TimeoutError("the deadline")

    relay.edit = interrupt_early
    other = threading.Thread(target=keep_reading)
    previous = signal.signal(signal.SIGUSR1, give_up)
    other.start()
    try:
        with pytest.raises(TimeoutError, match="the deadline"):
            storage.loadBlob(*key)
        path = storage.loadBlob(*key)
        assert other.is_alive()
    finally:
        done.set()
        other.join()
        signal.signal(signal.SIGUSR1, previous)
    assert digest(path) == sha256(content).digest()
    assert large_files(tmp_path / "cache") == [Path(path)]
    assert reads


DAMAGE = {
    "a chunk is dropped": (lambda data: b"", r"it has \d+ bytes of"),
    "a chunk comes twice": (lambda data: 2 * data, r"it has \d+ bytes of"),
    "a bit is flipped": (lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:], "its checksum is wrong"),
}


@pytest.mark.client("shim")
@pytest.mark.parametrize("damage", DAMAGE)
def test_the_shim_never_keeps_a_damaged_download(daemon, clients, relay, tmp_path, damage):
    spoil, complaint = DAMAGE[damage]
    content, key = store(clients, daemon, CHUNKED)
    storage = clients.storage(relay.address, blob_dir=str(tmp_path / "cache"))
    relay.edit = lambda number, data: spoil(data) if number % 10 == 5 else data
    with pytest.raises(StorageError, match=complaint):
        storage.loadBlob(*key)
    assert large_files(tmp_path / "cache") == []

    once = iter([spoil])  # one damaged download is repeated, and the caller sees nothing of it
    relay.edit = lambda _, data: next(once, bytes)(data)
    assert digest(storage.loadBlob(*key)) == sha256(content).digest()
