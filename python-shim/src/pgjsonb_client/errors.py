"""The exceptions that the client raises, and those that the daemon names."""

from typing import Any

from ZEO.Exceptions import ClientDisconnected, ServerException
from ZODB import POSException

__all__ = ["ClientDisconnected", "CommitOutcomeUnknown", "from_daemon"]


class CommitOutcomeUnknown(POSException.StorageError):
    """No daemon could say whether a commit happened. A retry might apply it twice, so this is not transient."""


def from_daemon(name: str, details: Any) -> Exception:
    name = name.rpartition(".")[2]
    error: Exception
    if name in ("ConflictError", "ReadConflictError"):
        error = getattr(POSException, name)(message=details["message"], oid=details["oid"], serials=details["serials"])
        vars(error)["class_name"] = details["class_name"]
    elif name == "MultipleUndoErrors":
        error = POSException.MultipleUndoErrors(details["_errs"])
    elif name == "TypeError":
        error = TypeError(*details)
    elif name != "StorageError" and hasattr(POSException, name):
        error = getattr(POSException, name)(*details)
    else:  # the StorageError that code written for ZEO's client catches
        error = ServerException(*details)
    return error
