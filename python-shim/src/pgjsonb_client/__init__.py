"""A small, fast ZODB client for pgjsonb-storaged."""

from .errors import ClientDisconnected, CommitOutcomeUnknown
from .searching import search
from .storage import ClientStorage
from .undeleting import UndeleteError, undelete

__all__ = ["ClientDisconnected", "ClientStorage", "CommitOutcomeUnknown", "UndeleteError", "search", "undelete"]
