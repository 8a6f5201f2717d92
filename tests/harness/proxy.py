"""A loopback proxy, whose connections a test can stall or cut."""

import os
import re
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from psycopg.conninfo import make_conninfo

from .daemons import Address
from .postgres import Database

CHUNK = 1 << 16

# In PostgreSQL's protocol, Parse gives a statement's name and text. Bind, which runs it, gives only the name.
PARSE = re.compile(rb"P\0...(stmtcache_\w+)\0([^\0]+)\0", re.DOTALL)
BIND = re.compile(rb"B....\0(stmtcache_\w+)\0", re.DOTALL)


def _connect(address: Address) -> socket.socket:
    if not isinstance(address, str):
        return socket.create_connection(address)
    peer = socket.socket(socket.AF_UNIX)
    try:
        peer.connect(address)
    except OSError:
        peer.close()
        raise
    return peer


def _shut(peer: socket.socket) -> None:
    with suppress(OSError):  # it is closed already
        peer.shutdown(socket.SHUT_RDWR)


@dataclass
class Trap:
    """Springs once, on the first link whose client sends the marker. That link stalls while `then` runs."""

    marker: bytes
    # Whether the server gets what holds the marker. Either way the client gets no reply meanwhile.
    delivered: bool
    then: Callable[["Link"], None]
    done: threading.Event = field(default_factory=threading.Event)
    claim: threading.Lock = field(default_factory=threading.Lock)
    # For a DatabaseProxy: the marker is in the text of a prepared statement, and the trap springs when that is run.
    prepared: bool = False


class Link:
    """One connection through a Proxy."""

    def __init__(self, proxy: "Proxy", client: socket.socket, server: socket.socket) -> None:
        self._proxy, self._client, self._server = proxy, client, server
        # The client's first bytes, by which a test can tell what the connection is for.
        self.opening = b""
        self._flowing = threading.Event()
        self._flowing.set()
        self._hung_up = False
        self._lock = threading.Lock()
        for peer in client, server:
            if peer.family != socket.AF_UNIX:
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def open(self) -> bool:
        return self._thread.is_alive()

    @property
    def stalled(self) -> bool:
        return not self._flowing.is_set()

    @property
    def port(self) -> int:
        """The client's port, as the server sees it. TCP only."""
        port: int = self._server.getsockname()[1]
        return port

    def stall(self) -> None:
        """Pass nothing on in either direction, not even a hang-up."""
        with self._lock:
            if not self._hung_up:  # or nobody would wake its threads again
                self._flowing.clear()

    def resume(self) -> None:
        """Deliver what was held back, and go on."""
        self._flowing.set()

    def cut(self) -> None:
        """Hang up on both ends. What was held back is lost."""
        self.hang_up()
        self._thread.join()

    def hang_up(self) -> None:
        """Like cut, for a trap: it does not wait for the link's threads."""
        with self._lock:
            if not self._hung_up:
                self._hung_up = True
                _shut(self._client)
                _shut(self._server)
            self._flowing.set()

    def _run(self) -> None:
        with self._client, self._server:
            replies = threading.Thread(target=self._pass_replies, daemon=True)
            replies.start()
            self._pass_requests()
            replies.join()

    def _pass_requests(self) -> None:
        tail = b""
        with suppress(OSError):
            while data := self._client.recv(CHUNK):
                self.opening += data[: CHUNK - len(self.opening)]
                trap = self._proxy.trap_for(data)
                if trap and trap.claim.acquire(blocking=False):
                    data = self._spring(trap, data)
                marker, seen = self._proxy.stall_at, tail + data
                if marker and (at := seen.find(marker)) >= 0:
                    end = at + len(marker) - len(tail)
                    self._flowing.wait()
                    self.stall()  # first, so that no reply slips through
                    self._server.sendall(data[:end])
                    data, seen = data[end:], b""
                tail = seen[1 - len(marker) :] if marker and len(marker) > 1 else b""
                self._send(self._server, data)
        self._end()

    def _spring(self, trap: Trap, data: bytes) -> bytes:
        try:
            self.stall()
            if trap.delivered:
                self._server.sendall(data)
            trap.then(self)
        finally:
            self.resume()
            trap.done.set()
        return b"" if trap.delivered else data

    def _pass_replies(self) -> None:
        with suppress(OSError):
            while data := self._server.recv(CHUNK):
                self._send(self._client, data)
        self._end()

    def _send(self, peer: socket.socket, data: bytes) -> None:
        self._flowing.wait()
        peer.sendall(data)

    def _end(self) -> None:
        self._flowing.wait()
        self.hang_up()


class Proxy:
    """Listens on a free loopback port, or on the Unix socket `listen`, until it is closed."""

    def __init__(self, target: Address, listen: str | None = None) -> None:
        # Where new connections go. A test may change it, as a load balancer would.
        self.target = target
        # If set, a link stalls as soon as it has passed these bytes from its client.
        self.stall_at: bytes | None = None
        self.trap: Trap | None = None
        # While set, new connections are closed at once.
        self.refusing = False
        if listen is None:
            self._listener = socket.create_server(("127.0.0.1", 0))
        else:
            self._listener = socket.create_server(listen, family=socket.AF_UNIX)
        self.address: Address = self._listener.getsockname()
        self._links: list[Link] = []
        self._closing = False
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def links(self, opened_with: bytes = b"") -> list[Link]:
        """The open connections, oldest first, whose `opening` holds these bytes."""
        return [link for link in self._links if link.open and opened_with in link.opening]

    def trap_for(self, request: bytes) -> Trap | None:
        """The trap, if these bytes from a client are what it waits for."""
        trap = self.trap
        return trap if trap and trap.marker in request else None

    def stall(self) -> None:
        """Stall the open connections. Like resume and cut, it leaves later ones alone."""
        for link in self.links():
            link.stall()

    def resume(self) -> None:
        for link in self.links():
            link.resume()

    def cut(self) -> None:
        for link in self.links():
            link.cut()

    def close(self) -> None:
        if self._closing:
            return
        self._closing = True
        with suppress(OSError):
            _connect(self.address).close()  # wakes accept
        self._thread.join()
        self.cut()
        if isinstance(self.address, str):
            os.unlink(self.address)

    def _accept(self) -> None:
        with self._listener:
            while not self._closing:
                client, _ = self._listener.accept()
                if self.refusing:
                    client.close()
                    continue
                try:
                    self._links = [*self.links(), Link(self, client, _connect(self.target))]
                except OSError:  # the target is away
                    client.close()


class DatabaseProxy(Proxy):
    """A proxy in front of PostgreSQL. Its `dsn` turns encryption off, so that statements can be recognised."""

    def __init__(self, database: Database) -> None:
        with database.connect() as connection:
            host, port = connection.info.host, connection.info.port
        self._statements: dict[bytes, bytes] = {}  # the driver names a statement by a hash of its text
        super().__init__(f"{host}/.s.PGSQL.{port}" if host.startswith("/") else (host, port))
        self.dsn = make_conninfo(database.dsn, host=self.address[0], port=self.address[1], sslmode="disable")

    def trap_for(self, request: bytes) -> Trap | None:
        self._statements.update(PARSE.findall(request))
        trap = self.trap
        if trap is None or not trap.prepared:
            return super().trap_for(request)
        texts = [self._statements.get(name, b"") for name in BIND.findall(request)]
        return trap if any(trap.marker in text for text in texts) else None
