"""Frames on a socket. One thread may send while another receives."""

import io
import os
import pickle
import select
import socket
import ssl
import struct
import threading
from contextlib import suppress
from typing import Any

Address = tuple[str, int] | str

_LENGTH = struct.Struct(">I")
_AGAIN = (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError)
# A larger buffer would be a fresh mapping of memory on every call.
_RECEIVE_SIZE = 100_000
_SEND_SIZE = 1 << 20


def addresses(addr: Any) -> list[Address]:
    """As in ZEO: a port, a (host, port), a socket's path, or a list of those. "host:port" works too."""
    if isinstance(addr, int):
        return [("127.0.0.1", addr)]
    if isinstance(addr, str | os.PathLike):
        host, _, port = (path := os.fspath(addr)).rpartition(":")
        return [(host.strip("[]"), int(port)) if host and port.isdigit() and "/" not in path else path]
    if len(addr) == 2 and isinstance(addr[0], str) and isinstance(addr[1], int):
        return [(addr[0] or "127.0.0.1", addr[1])]
    return [address for each in addr for address in addresses(each)]


def spelt(address: Address) -> str:
    if isinstance(address, str):
        return address
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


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
    def __init__(self, address: Address, tls: ssl.SSLContext | None, hostname: str | None, timeout: float) -> None:
        peer = socket.socket(socket.AF_UNIX) if isinstance(address, str) else socket.create_connection(address, timeout)
        try:
            if isinstance(address, str):
                peer.settimeout(timeout)
                peer.connect(address)
            else:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                hostname = hostname or address[0]
            if tls is not None:
                peer = tls.wrap_socket(peer, server_hostname=hostname)
            peer.setblocking(False)
        except BaseException:
            peer.close()
            raise
        self._socket = peer
        self._using = threading.Lock()  # a TLS socket cannot take two calls at once
        self._plain = tls is None  # TLS may hold bytes of which poll knows nothing
        self._readable, self._glance, self._writable = select.poll(), select.poll(), select.poll()
        self._glance.register(peer, select.POLLIN)
        self._readable.register(peer, select.POLLIN)
        self._writable.register(peer, select.POLLOUT)
        self._received = bytearray()
        self.arrivals = 0  # rises whenever bytes come

    def send(self, data: bytes | bytearray) -> None:
        with memoryview(data) as view:
            sent = 0
            while sent < len(view):
                try:
                    with self._using:
                        sent += self._socket.send(view[sent : sent + _SEND_SIZE])
                except _AGAIN:
                    self._writable.poll(1000)

    def quiet(self) -> bool:
        """True only if there is nothing to receive. Any thread may ask."""
        try:
            return self._plain and not self._received and not self._glance.poll(0)
        except RuntimeError:  # another is asking
            return False

    def receive(self, patience: float) -> bytearray | None:
        """The next frame, or None if nothing more comes for so many seconds."""
        received = self._received
        while True:
            if len(received) >= 4 and len(received) >= (end := 4 + _LENGTH.unpack_from(received)[0]):
                payload = received[4:end]
                del received[:end]
                return payload
            if self._plain and not self._readable.poll(patience * 1000):  # cheaper than a recv that fails
                return None
            try:
                with self._using:
                    data = self._socket.recv(_RECEIVE_SIZE)
            except _AGAIN:
                if not patience or not self._readable.poll(patience * 1000):
                    return None
                continue
            if not data:
                raise ConnectionError("the daemon closed the connection")
            received += data
            self.arrivals += 1

    def close(self) -> None:
        with self._using:
            with suppress(OSError):  # it may be closed already
                socket.socket.shutdown(self._socket, socket.SHUT_RDWR)  # wakes the threads that wait
            self._socket.close()
