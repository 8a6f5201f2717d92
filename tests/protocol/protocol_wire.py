"""A client that sends only what a test tells it to, and reads only when told to."""

import socket
import struct

from ZEO.asyncio.marshal import decoder, encoder

from harness.waiting import PATIENCE, wait_until


def frame(payload):
    return struct.pack(">I", len(payload)) + payload


def warnings(daemon):
    return [line for line in daemon.log.splitlines() if " level=INFO " not in line and "fsync off" not in line]


def wait_for_warning(daemon, text):
    wait_until(lambda: any(text in line for line in warnings(daemon)), f"a warning with {text!r}")


def wait_for_client_error(caplog, text):
    wait_until(lambda: text in caplog.text, f"the client to log {text!r}")


class Wire:
    def __init__(self, daemon):
        self.socket = socket.create_connection(daemon.address, PATIENCE)
        self.input = self.socket.makefile("rb")
        self.greeting = self.read_frame()
        self.encode, self.decode = encoder(self.greeting), decoder(self.greeting)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.input.close()
        self.socket.close()

    def read_frame(self):
        (size,) = struct.unpack(">I", self.input.read(4))
        payload = self.input.read(size)
        assert len(payload) == size, "the frame was cut"
        return payload

    def read(self):
        return self.decode(self.read_frame())

    def send(self, *message):
        self.socket.sendall(frame(self.encode(*message)))

    def heartbeat(self):
        self.send(-1, 0, ".reply", None)

    def call(self, method, *args):
        """The flag and the result of the next message, which must be the reply."""
        self.send(1, False, method, args)
        number, flag, name, result = self.read()
        assert (number, name) == (1, ".reply")
        return flag, result

    def register(self, read_only=False):
        self.socket.sendall(frame(self.greeting))
        assert self.call("register", "1", read_only)[0] == 0
        assert self.call("get_info")[0] == 0

    def closed(self):
        try:
            return self.input.read(1) == b""
        except ConnectionResetError:
            return True


def check_health(daemon):
    """Connect and hang up, as load balancers do: in good order, and with a reset."""
    for reset in (0, 1) * 5:
        with socket.create_connection(daemon.address, PATIENCE) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
