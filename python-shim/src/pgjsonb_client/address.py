"""Where a daemon listens."""

import os
import socket
from typing import Any

Address = tuple[str, int] | str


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


def canonical_name(peer: Any) -> str:
    """What ZEO's client calls the other end of its socket. It asks DNS, so that all clients use one name for a host."""
    if not isinstance(peer, tuple):
        return str(peer)
    host, port = peer[:2]
    try:
        host = socket.gethostbyaddr(host)[0]
    except OSError:
        pass
    return str((host, port))


def spelt(address: Address) -> str:
    if isinstance(address, str):
        return address
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
