import socket

import pytest

from harness.waiting import PATIENCE


# The shim answers Z5 to either greeting.
@pytest.fixture(params=["Z5", pytest.param("M5", marks=pytest.mark.client("stock"))])
def protocol(request):
    return request.param


@pytest.fixture
def daemon(start_daemon, protocol):
    """Here a test that takes `daemon` runs once for each encoding, and so with and without the daemon's cache."""
    return start_daemon(*(["--msgpack", "--cache-size", "0"] if protocol == "M5" else []))


@pytest.fixture
def refused(new_daemon):
    """refused(*flags, **options) runs a `serve` that must fail, and returns its one line of complaint."""

    def run(*flags, **options):
        daemon = new_daemon(*flags, **options)
        daemon.spawn()
        assert daemon.process.wait(PATIENCE) > 0, daemon.log
        lines = [line for line in daemon.log.splitlines() if " level=INFO " not in line]
        assert len(lines) == 1 and lines[0].startswith("pgjsonb-storaged: "), daemon.log
        assert "msg=listening" not in daemon.log
        assert "hunter2" not in daemon.log, "the tests' password is in the log"
        return lines[0]

    return run


@pytest.fixture
def closed_port():
    """A port of ours that refuses connections."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved.getsockname()[1]
