"""A small, fast ZODB client for pgjsonb-storaged."""

from .errors import ClientDisconnected, CommitOutcomeUnknown
from .searching import search
from .storage import ClientStorage

__all__ = ["ClientDisconnected", "ClientStorage", "CommitOutcomeUnknown", "search"]
