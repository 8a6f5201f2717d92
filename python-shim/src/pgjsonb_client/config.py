"""What ZConfig makes of a <pgjsonb> or <pgjsonbclient> section."""

import re
from typing import Any

from ZODB.config import BaseConfig

from .storage import ClientStorage

_UNITS = {"": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}


def byte_size(text: str) -> int:
    """As in ZConfig, 1MB is 1024 KB. The daemon's spelling, 1MiB, means the same."""
    size = re.fullmatch(r"\+?(\d[\d_]*)\s*(?:([kmgt])i?b|b)?", text.strip().lower())
    if size is None:
        raise ValueError(f"{text!r} is not a size, such as 4096, 20MB or 1GiB")
    return int(size[1]) * _UNITS[size[2] or ""]


def threshold(text: str) -> int | str:
    return "never" if text.lower() == "never" else byte_size(text)


class Section(BaseConfig):
    def open(self, database_name: str = "unnamed", databases: Any = None) -> ClientStorage:
        """Each key that is set becomes the argument of its name, so the defaults are ClientStorage's."""
        keys = self.config.getSectionAttributes()
        options = {key: value for key in keys if (value := getattr(self.config, key)) is not None}
        addresses = [server.address for server in options.pop("server")]
        if "ssl" in options:
            options["ssl"], options["ssl_server_hostname"] = options["ssl"]
        return ClientStorage(addresses or None, **options)
