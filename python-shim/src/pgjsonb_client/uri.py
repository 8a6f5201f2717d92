"""zodburi's resolver for pgjsonb://host:port, pgjsonb:///socket and pgjsonb://?dsn=…"""

from collections.abc import Callable
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from ZConfig.datatypes import asBoolean

from .config import byte_size, threshold
from .private import OPTIONS
from .storage import ClientStorage

DEFAULT_PORT = 8100


def _boolean(text: str) -> bool:
    return text == "1" if text in ("0", "1") else bool(asBoolean(text))


ARGUMENTS: dict[str, Callable[[str], Any]] = {
    **dict.fromkeys([*OPTIONS, "dsn", "storage", "name", "blob_dir", "client", "var", "client_label"], str),
    **dict.fromkeys(["read_only", "read_only_fallback", "wait", "server_sync"], _boolean),
    **dict.fromkeys(["accept_lost_blobs", "read_ahead", "shared_blob_dir"], _boolean),
    **dict.fromkeys(["cache_path", "username", "password", "realm", "blob_cache_size_check"], str),
    **dict.fromkeys(["min_disconnect_poll", "max_disconnect_poll", "drop_cache_rather_verify"], str),
    **dict.fromkeys(["cache_size", "blob_cache_size"], byte_size),
    "blob_threshold": threshold,
    "wait_timeout": float,
}


def resolve(uri: str) -> tuple[Callable[[], ClientStorage], dict[str, str]]:
    """Return a factory, and the parameters that are not the storage's, which zodburi takes or refuses."""
    _, _, rest = uri.partition("://")
    place, _, query = rest.partition("?")
    others = dict(parse_qsl(query, keep_blank_values=True))
    options = {}
    for key in others.keys() & ARGUMENTS.keys():
        try:
            options[key] = ARGUMENTS[key](others.pop(key))
        except ValueError as error:
            raise ValueError(f"{key} in a pgjsonb URI: {error}") from None
    if "cache_path" in options:
        options["cache"] = options.pop("cache_path")
    addresses = [_address(part) for part in place.split(",") if part]
    return partial(ClientStorage, addresses or None, **options), others


def _address(text: str) -> str | tuple[str, int]:
    if text.startswith("/"):
        return unquote(text)
    url = urlsplit(f"//{text}")
    if not url.hostname or url.path.strip("/") or "@" in text:
        raise ValueError("a pgjsonb URI names a daemon, as pgjsonb://host:port; a database goes in pgjsonb://?dsn=")
    return url.hostname, url.port or DEFAULT_PORT
