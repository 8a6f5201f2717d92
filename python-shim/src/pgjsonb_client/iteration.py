"""Reading all transactions."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from ZODB.BaseStorage import DataRecord, TransactionRecord
from ZODB.POSException import StorageError

from .link import Link
from .wire import message


class Transactions:
    """An iterator on one link. The daemon holds pruning and pack back until it ends or is closed."""

    def __init__(self, link: Link, start: bytes | None, stop: bytes | None) -> None:
        self._link, self._open = link, False
        self._id = link.call("iterator_start", start, stop)
        self._open = True

    def __iter__(self) -> "Transactions":
        return self

    def __next__(self) -> "Transaction":
        found = self._link.call("pgjsonb_transaction", self._id) if self._open else None
        if found is None:
            self._open = False
            raise StopIteration
        return Transaction(self, *found)

    def records(self, tid: bytes) -> Iterator[Any]:
        records = self._link.call("iterator_record_start", self._id, tid)
        while page := self._link.call("pgjsonb_records", records):
            yield from page

    def close(self) -> None:
        if self._open:
            self._open = False
            with suppress(StorageError):  # a lost link has closed it
                self._link.call("iterator_gc", [self._id])

    def __del__(self) -> None:
        if self._open:  # the collector may run anywhere, even inside the link, so this only leaves a note
            self._link.deferred.append(message(0, "iterator_gc", [self._id]))


class Transaction(TransactionRecord):
    """A small one comes with its records. A large one's must be read before the next transaction is."""

    def __init__(self, source: Transactions, header: tuple[Any, ...], records: list[Any] | None) -> None:
        super().__init__(*header)
        self._source, self._records = source, records

    def __iter__(self) -> Iterator[Any]:
        records = self._source.records(self.tid) if self._records is None else self._records
        return (DataRecord(*record) for record in records)
