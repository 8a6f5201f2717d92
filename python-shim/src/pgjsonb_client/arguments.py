"""What ClientStorage's arguments mean: each function makes one of the storage's parts from some of them."""

import logging
import os
from collections.abc import Mapping
from typing import Any

from ZEO.cache import ClientCache

from .address import spelt
from .blobcache import BlobCache
from .cache import Cache, MemoryCache
from .cachefile import FileCache
from .folders import is_folder
from .private import PrivateDaemon
from .settings import Settings

logger = logging.getLogger(__package__)

DEFAULT_WAIT_TIMEOUT = 30
DEFAULT_BLOB_CACHE_SIZE = 1 << 30


def check_daemon_choice(addr: Any, dsn: str | None, daemon_options: Mapping[str, Any]) -> None:
    if (addr is None) == (dsn is None):
        raise ValueError("give either the address of a daemon (server), or a dsn to run a private one")
    if daemon_options and dsn is None:
        raise TypeError(f"{', '.join(daemon_options)}: not a setting of the client; a daemon's settings need a dsn")


def patience(wait_timeout: float | None) -> float:
    """As in ZEO, 0 stands for the default."""
    return wait_timeout or DEFAULT_WAIT_TIMEOUT


def default_name(settings: Settings) -> str:
    """A dsn is left out, since it may hold a password."""
    place = "private pgjsonb-storaged" if settings.private else ", ".join(map(spelt, settings.addresses))
    return place if settings.storage == "1" else f"storage {settings.storage} at {place}"


def private_daemon(
    dsn: str, options: Mapping[str, Any], settings: Settings, blob_cache_size: int | None
) -> PrivateDaemon:
    """Make a daemon, not yet started, and point the settings at it."""
    daemon = PrivateDaemon(dsn, {**options, "read_only": settings.read_only, "blob_cache_size": blob_cache_size})
    settings.addresses, settings.before_connecting, settings.private = [daemon.address], daemon.ensure_running, True
    return daemon


def blob_cache(blob_dir: str | None, shared: bool, size: int | None) -> BlobCache:
    if shared and blob_dir:
        folder = blob_dir
        if is_folder(folder) and not os.access(folder, os.W_OK):  # ZEO's client can read from such a one
            blob_dir = None
        logger.warning(
            "shared-blob-dir has no effect: blobs come from the daemon and are cached in %s; "
            "the old files in %s are left alone",
            os.path.join(blob_dir, "pgjsonb") if blob_dir else "a temporary folder",
            folder,
        )
    return BlobCache(blob_dir, DEFAULT_BLOB_CACHE_SIZE if size is None else size)


def record_cache(cache: Any, size: int, client: str | None, var: str | None, storage: str) -> Cache:
    """`cache` is a file's path or one of ZEO's caches. Without it, `client` and `var` may name a file."""
    if cache is None and client:
        cache = os.path.join(var or os.getcwd(), f"{client}-{storage}.zec")
    if cache is None:
        return MemoryCache(size)
    if isinstance(cache, str | os.PathLike):
        cache = ClientCache(os.fspath(cache), size)
    if not isinstance(cache, ClientCache):
        raise TypeError(f"cache must be a file's path or a ZEO.cache.ClientCache, not {type(cache).__name__}")
    return FileCache(cache)
