"""Frames on a socket that never blocks. `send`, `receive` and `deliver` are steps, as interrupts.py describes."""

import io
import os
import pickle
import select
import socket
import ssl
import struct
from collections.abc import Callable
from functools import partial
from typing import Any

from .address import Address
from .interrupts import IgnoreSystemErrors, is_system_error

_LENGTH = struct.Struct(">I")
_AGAIN = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
# A larger buffer would be a fresh mapping of memory on every call.
_RECEIVE_SIZE = 100_000
_LONGEST_GREETING = 100


class WireBroken(Exception):
    """Nothing more can be sent or received."""


def frame(payload: bytes) -> bytes:
    return _LENGTH.pack(len(payload)) + payload


def message(number: int, method: str, *args: Any) -> bytes:
    """A call's frame. Number 0 asks for no reply."""
    return frame(pickle.dumps((number, not number, method, args), 3))


class _DataUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """Only a transaction's extension can hold an instance. It arrives as text, and nothing is imported."""
        return lambda *args: f"{module}.{name}{args!r}"


def decode(payload: bytes | bytearray) -> Any:
    return _DataUnpickler(io.BytesIO(payload)).load()


class Wire:
    """Python runs signal handlers only between its own instructions.

    An interrupt right after `data = read()` would lose the data. So `map` chains each system call to the storing of
    its result, and the pair runs as one instruction.
    """

    def __init__(self, peer: socket.socket) -> None:
        peer.setblocking(False)
        self._socket = peer
        self.peer_address = peer.getpeername()
        self._descriptor = peer.fileno()
        self._read: Callable[[int], bytes] = partial(os.read, self._descriptor)
        self._write: Callable[[Any], int] = partial(os.write, self._descriptor)
        # What has arrived, where its next frame starts, and that frame's number. They change in one assignment.
        self._input = bytearray(), 0, 0
        self._idle_pollers: dict[int, select.poll] = {}  # by the events that they wait for
        self.arrivals = 0  # rises whenever bytes come

    def send(self, data: bytes, written: list[int]) -> bool:
        """Write what the socket will take, and note each write's size in `written`. Return whether all has gone."""
        try:
            while (start := sum(written)) < len(data):
                rest = memoryview(data)[start:] if start else data
                written.extend(map(self._write, (rest,)))
        except OSError as error:
            _raise_unless_busy(error)
            return False
        return True

    def receive(self) -> bool:
        """Read some of what has arrived. Return whether there was any."""
        buffer = self._input[0]
        size = len(buffer)
        try:
            any(map(buffer.extend, map(self._read, (_RECEIVE_SIZE,))))
        except OSError as error:
            _raise_unless_busy(error)
            return False
        if len(buffer) == size:
            raise WireBroken("the daemon closed the connection")
        self.arrivals += 1
        return True

    def deliver(self, act: Callable[[int, Any], None]) -> None:
        """Call `act` with each whole frame's number and message. After an interrupt, that frame comes again."""
        buffer, start, number = self._input
        size = len(buffer)
        while start + 4 <= size:
            end = start + 4 + _LENGTH.unpack_from(buffer, start)[0]
            if end > size:
                break
            act(number, decode(buffer[start + 4 : end]))
            start, number = end, number + 1
            self._input = buffer, start, number
        if start:
            self._input = buffer[start:], 0, number

    def wait(self, seconds: float, read: bool, write: bool) -> bool:
        """Wait until the socket is ready for one of them. Return whether there is something to read."""
        wanted = (select.POLLIN if read else 0) | (select.POLLOUT if write else 0)
        poller = self._idle_pollers.pop(wanted, None)  # taken out, since threads cannot share one
        if poller is None:
            poller = select.poll()
            poller.register(self._descriptor, wanted)
        events = poller.poll(seconds * 1000)
        self._idle_pollers[wanted] = poller
        return bool(events) and events[0][1] != select.POLLOUT

    def quiet(self) -> bool:
        """True only if there is nothing to receive or to deliver."""
        return not self.wait(0, True, False) and not self._input[0]

    def shut_down(self) -> None:
        """End the connection, which wakes the threads that wait on it. This needs no lock."""
        with IgnoreSystemErrors():  # it may have ended already
            socket.socket.shutdown(self._socket, socket.SHUT_RDWR)  # below TLS, which another thread may be using

    def close(self) -> None:
        """Give the descriptor back. No step may use the wire afterwards, since another file may get its number."""
        self._socket.close()


class TLSWire(Wire):
    """Python's TLS runs signal handlers in the middle of a read or a write, and then drops its result.

    So an interrupt at that moment breaks the wire. One that comes during `wait` does no harm.
    """

    def __init__(self, peer: ssl.SSLSocket) -> None:
        super().__init__(peer)
        self._read, self._write = peer.recv, peer.send
        self._in_use = False
        self._may_hold_more = True  # TLS can hold bytes of which poll knows nothing

    def _use(self, step: Callable[..., bool], *args: Any) -> bool:
        if self._in_use:
            raise WireBroken("a TLS read or write was interrupted")
        self._in_use = True
        result = step(*args)
        self._in_use = False
        return result

    def send(self, data: bytes, written: list[int]) -> bool:
        return self._use(super().send, data, written)

    def receive(self) -> bool:
        self._may_hold_more = True
        self._may_hold_more = self._use(super().receive)
        return self._may_hold_more

    def wait(self, seconds: float, read: bool, write: bool) -> bool:
        return (read and self._may_hold_more) or super().wait(seconds, read, write)


def _raise_unless_busy(error: OSError) -> None:
    if not is_system_error(error):
        raise error
    if not isinstance(error, _AGAIN):
        raise WireBroken(str(error)) from error


def connect(address: Address, tls: ssl.SSLContext | None, hostname: str | None, timeout: float) -> Wire:
    """Connect and exchange greetings. Each stage blocks for up to `timeout` seconds."""
    peer = socket.socket(socket.AF_UNIX) if isinstance(address, str) else socket.create_connection(address, timeout)
    try:
        if isinstance(address, str):
            peer.settimeout(timeout)
            peer.connect(address)
        else:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            hostname = hostname or address[0]
        if tls is None:
            _greet(peer)
            return Wire(peer)
        peer = secured = tls.wrap_socket(peer, server_hostname=hostname)
        _greet(secured)
        return TLSWire(secured)
    except BaseException:
        peer.close()
        raise


def _greet(peer: socket.socket) -> None:
    try:
        (size,) = _LENGTH.unpack(_read_exactly(peer, 4))
        greeting = _read_exactly(peer, size) if size <= _LONGEST_GREETING else b""
    except TimeoutError:
        greeting = b""
    if not greeting.startswith((b"Z5", b"M5")):
        raise ConnectionError("no ZEO 5 greeting came")
    peer.sendall(frame(b"Z5"))


def _read_exactly(peer: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        more = peer.recv(size - len(data))
        if not more:
            raise ConnectionError("the daemon closed the connection")
        data += more
    return data
