"""Going through all transactions, all current records, or the undo log."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from ZODB.BaseStorage import DataRecord, TransactionRecord
from ZODB.POSException import StorageError

from .link import Call, Link
from .session import Session
from .wire import message


class Transactions:
    """An iterator on one link. The daemon holds pruning and pack back until it ends or is closed."""

    _open = False  # for __del__, even if __init__ is interrupted

    def __init__(self, link: Link, start: bytes | None, stop: bytes | None) -> None:
        self._link, self._id = link, 0

        def started(number: int) -> None:  # also after an interrupt, so that __del__ ends it
            self._id, self._open = number, True

        link.call("iterator_start", start, stop, then=started)
        self._reading = False

    def __iter__(self) -> "Transactions":
        return self

    def __next__(self) -> "Transaction":
        if self._reading:  # going on could leave a transaction out
            raise StorageError("this iteration has failed or was interrupted: start another")
        self._reading = True
        found = self._link.call("pgjsonb_transaction", self._id) if self._open else None
        transaction = None if found is None else Transaction(self, *found)
        self._reading = False
        if transaction is None:
            self._open = False
            raise StopIteration
        return transaction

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
            self._link.post(Call(0, message(0, "iterator_gc", [self._id])))


class Transaction(TransactionRecord):
    """A small one comes with its records. A large one's must be read before the next transaction is."""

    def __init__(self, source: Transactions, header: tuple[Any, ...], records: list[Any] | None) -> None:
        super().__init__(*header)
        self._source, self._records = source, records

    def __iter__(self) -> Iterator[Any]:
        records = self._source.records(self.tid) if self._records is None else self._records
        return (DataRecord(*record) for record in records)


class RecordWalks:
    """Walks over the current records with record_iternext. Each step may use another link."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._epochs: dict[bytes, int] = {}  # for each oid where a walk goes on, the epoch that it began in

    def step(self, position: bytes | None) -> Any:
        found = self._session.call("record_iternext", position)
        epoch = self._session.connected_info()["epoch"]
        if position is not None and self._epochs.pop(position, epoch) != epoch:
            raise StorageError("the database was emptied during this walk over its records: start again")
        following = found[-1]
        if following is not None:
            self._epochs[following] = epoch
        return found


def filtered_undo_log(session: Session, first: int, last: int, wanted: Callable[[Any], bool]) -> list[Any]:
    stop = first - last if last < 0 else last
    count = 100
    while True:  # from the start each time, since commits move the entries along
        entries = session.call("undoInfo", 0, count, None)
        matches = [entry for entry in entries if wanted(entry)]
        if len(matches) >= stop or len(entries) < count:
            return [entry for position, entry in enumerate(matches) if first <= position < stop]
        count *= 4
