"""A client that sends only what a test tells it to, and reads only when told to."""

import socket
import struct
from typing import Any

from ZEO.asyncio.marshal import decoder, encoder

from .daemons import Daemon
from .waiting import PATIENCE


def frame(payload: bytes) -> bytes:
    return struct.pack(">I", len(payload)) + payload


class Wire:
    def __init__(self, daemon: Daemon) -> None:
        assert not isinstance(daemon.address, str)
        self.socket = socket.create_connection(daemon.address, PATIENCE)
        self.input = self.socket.makefile("rb")
        self.greeting = self.read_frame()
        self.encode, self.decode = encoder(self.greeting), decoder(self.greeting)

    def __enter__(self) -> "Wire":
        return self

    def __exit__(self, *_: object) -> None:
        self.input.close()
        self.socket.close()

    def read_frame(self) -> bytes:
        (size,) = struct.unpack(">I", self.input.read(4))
        payload = self.input.read(size)
        assert len(payload) == size, "the frame was cut"
        return payload

    def read(self) -> Any:
        return self.decode(self.read_frame())

    def send(self, *message: Any) -> None:
        self.socket.sendall(frame(self.encode(*message)))

    def heartbeat(self) -> None:
        self.send(-1, 0, ".reply", None)

    def call(self, method: str, *args: Any) -> tuple[int, Any]:
        """The flag and the result of the next message, which must be the reply."""
        self.send(1, False, method, args)
        number, flag, name, result = self.read()
        assert (number, name) == (1, ".reply")
        return flag, result

    def register(self, read_only: bool = False) -> None:
        self.socket.sendall(frame(self.greeting))
        assert self.call("register", "1", read_only)[0] == 0
        assert self.call("get_info")[0] == 0

    def closed(self) -> bool:
        try:
            return self.input.read(1) == b""
        except ConnectionResetError:
            return True
