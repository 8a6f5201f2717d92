"""What the daemon and its clients log."""

import socket
import struct

from harness.waiting import PATIENCE, wait_until


def warnings(daemon):
    return [line for line in daemon.log.splitlines() if " level=INFO " not in line and "fsync off" not in line]


def wait_for_warning(daemon, text):
    wait_until(lambda: any(text in line for line in warnings(daemon)), f"a warning with {text!r}")


def wait_for_client_error(caplog, text):
    wait_until(lambda: text in caplog.text, f"the client to log {text!r}")


def check_health(daemon):
    """Connect and hang up, as load balancers do: in good order, and with a reset."""
    for reset in (0, 1) * 5:
        with socket.create_connection(daemon.address, PATIENCE) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", reset, 0))
