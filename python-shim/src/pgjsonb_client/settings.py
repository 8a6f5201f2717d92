"""How to reach a database."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass

from .address import Address


@dataclass
class Settings:
    addresses: list[Address]
    storage: str
    read_only: bool
    read_only_fallback: bool
    timeout: float  # seconds that a call waits for a daemon
    label: str | None
    tls: ssl.SSLContext | None
    hostname: str | None  # that the daemon's certificate must name
    before_connecting: Callable[[], None] = lambda: None
    private: bool = False  # whether the one address is that of a private daemon
