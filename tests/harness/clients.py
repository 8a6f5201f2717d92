"""The one place that knows which client classes there are, and how to open them."""

import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import transaction
import ZODB
from ZEO.ClientStorage import ClientStorage

import pgjsonb_client

from .daemons import Address, Daemon
from .waiting import PATIENCE

# For the PYTHONPATH of a process that reads a storage section.
SHIM_SOURCE = Path(pgjsonb_client.__file__).parents[1]


@dataclass(frozen=True)
class ClientKind:
    # Takes an address and ClientStorage's keywords.
    storage_class: Callable[..., Any]
    # The storage section of a zope.conf, with {server} and {blob_dir} to fill in.
    section: str


# Every test that opens a client runs once for each of these.
CLIENT_KINDS = {
    "stock": ClientKind(ClientStorage, "<zeoclient>\n  server {server}\n  blob-dir {blob_dir}\n</zeoclient>"),
    "shim": ClientKind(
        pgjsonb_client.ClientStorage,
        "%import pgjsonb_client\n<pgjsonb>\n  server {server}\n  blob-dir {blob_dir}\n</pgjsonb>",
    ),
}


def _close_if_open(db: Any) -> None:
    if hasattr(db, "storage"):  # closing removes it, and a second close would fail
        db.close()


class Clients:
    """Opens clients of one kind, and closes them all at the end."""

    def __init__(self, kind: ClientKind, directory: Path) -> None:
        self.kind = kind
        self._directory = directory
        self._opened = ExitStack()

    def storage(self, server: Daemon | Address, **options: Any) -> Any:
        """A connected storage with a blob cache of its own. The options are ClientStorage's."""
        if "blob_dir" not in options:
            options["blob_dir"] = tempfile.mkdtemp(prefix="blobs-", dir=self._directory)
        options.setdefault("wait_timeout", PATIENCE)
        storage = self.kind.storage_class(server.address if isinstance(server, Daemon) else server, **options)
        self._opened.callback(storage.close)
        return storage

    def db(self, server: Daemon | Address, **options: Any) -> Any:
        """A ZODB.DB on a new storage."""
        db = ZODB.DB(self.storage(server, **options))
        self._opened.callback(_close_if_open, db)
        return db

    def connection(self, server: Daemon | Address, **options: Any) -> Any:
        """A connection of a new DB. Commit with its own `transaction_manager`."""
        manager = transaction.TransactionManager()
        connection = self.db(server, **options).open(manager)
        self._opened.callback(manager.abort)
        return connection

    def section(self, daemon: Daemon, blob_dir: Path) -> str:
        """This kind's storage section for a zope.conf."""
        return self.kind.section.format(server=daemon.endpoint, blob_dir=blob_dir)

    def close(self) -> None:
        self._opened.close()
