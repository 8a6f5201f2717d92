"""What ZConfig makes of a <pgjsonb> or <pgjsonbclient> section."""

from typing import Any

from ZConfig.datatypes import Registry
from ZODB.config import BaseConfig

from .storage import ClientStorage

byte_size = Registry().get("byte-size")


def threshold(text: str) -> int | str:
    return "never" if text.lower() == "never" else int(byte_size(text))


class Section(BaseConfig):
    def open(self, database_name: str = "unnamed", databases: Any = None) -> ClientStorage:
        """Each key that is set becomes the argument of its name, so the defaults are ClientStorage's."""
        keys = self.config.getSectionAttributes()
        options = {key: value for key in keys if (value := getattr(self.config, key)) is not None}
        addresses = [server.address for server in options.pop("server")]
        if "ssl" in options:
            options["ssl"], options["ssl_server_hostname"] = options["ssl"]
        return ClientStorage(addresses or None, **options)
