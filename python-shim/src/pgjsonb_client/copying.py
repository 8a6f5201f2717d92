"""Copying another storage's transactions, with their blobs."""

import logging
import zlib
from contextlib import suppress
from typing import Any

from ZODB.blob import is_blob_record
from ZODB.POSException import POSKeyError, StorageError
from ZODB.utils import get_pickle_metadata, oid_repr, p64, tid_repr, u64, z64

from .commit import Commit
from .committing import Committer

logger = logging.getLogger(__package__)

BLOB_RECORD = b"\x80\x03cZODB.blob\nBlob\nq\x00.\x80\x03N."


def copy(source: Any, destination: Committer, accept_lost_blobs: bool) -> None:
    last = z64
    packed = _hides_that_it_has_no_history(source)
    transactions = source.iterator()
    try:
        for count, transaction in enumerate(transactions, 1):
            last = max(transaction.tid, p64(u64(last) + 1))  # old files hold tids that are out of order
            destination.begin(transaction, last, "p" if packed else transaction.status)
            try:
                commit = destination.commit_of(transaction)
                for record in transaction:
                    _copy_record(source, record, commit, accept_lost_blobs)
                destination.finish(transaction, lambda tid: None)
            except BaseException:
                destination.abort(transaction)
                raise
            if count % 1000 == 0:
                logger.info("Copied %d transactions, up to %s", count, tid_repr(last))
    finally:
        getattr(transactions, "close", lambda: None)()


def _hides_that_it_has_no_history(source: Any) -> bool:
    """A history-free zodb-pgjsonb reports its transactions as whole, though they have lost all but current records.

    Unless they are marked as packed, `rollback` and `--at` offer their moments.
    """
    return type(source).__module__.startswith("zodb_pgjsonb.") and not source.supportsUndo()


def _copy_record(source: Any, record: Any, commit: Commit, accept_loss: bool) -> None:
    method = "restorea"
    data = _recognisable(record.data)
    if data is None:  # zodb-pgjsonb's iterator reports every blob as deleted, since a blob's state is None
        with suppress(POSKeyError):
            if _recognisable(source.loadSerial(record.oid, record.tid)) == BLOB_RECORD:
                data = BLOB_RECORD
    if _is_blob(data):
        if not hasattr(source, "openCommittedBlobFile"):
            raise StorageError(f"Blobs are not supported by the source, yet {oid_repr(record.oid)} is one")
        try:
            file = source.openCommittedBlobFile(record.oid, record.tid)
        except (POSKeyError, FileNotFoundError) as error:
            lost = f"the source has no file for blob {oid_repr(record.oid)} of transaction {tid_repr(record.tid)}"
            if not accept_loss:
                raise StorageError(
                    f"{lost}: check its blob-dir, or set accept-lost-blobs to go on without it"
                ) from error
            logger.warning("Copying the record alone: %s", lost)
            method = "pgjsonb_restore_lost_blob"
        else:
            with file:
                commit.write_blob(file)
            method = "pgjsonb_restore_blob"
    commit.write_record(method, record.oid, record.tid, data, record.data_txn)


def _recognisable(data: bytes | None) -> bytes | None:
    """zodb-pgjsonb spells a blob's class as a tuple. ZODB's tools take that for no blob, and leave its file behind."""
    if data and b"ZODB.blob" in data[:32] and data.endswith(b"N.") and not is_blob_record(data):
        return BLOB_RECORD if get_pickle_metadata(data) == ("ZODB.blob", "Blob") else data
    return data


def _is_blob(data: bytes | None) -> bool:
    if data and data.startswith(b".z"):  # zc.zlibstorage's
        with suppress(zlib.error):
            data = zlib.decompressobj().decompress(data[2:], 1000)
    return bool(is_blob_record(data))
