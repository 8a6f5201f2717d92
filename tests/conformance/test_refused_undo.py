"""In the place of the generic tests in NEED_A_RESOLVER_IN_UNDO: the same undos, refused without a trace."""

import pytest
from ZODB.POSException import UndoError
from ZODB.tests.ConflictResolution import PCounter

TABLES = ["transaction_log", "object_state", "object_history"]


def contents(database):
    return {table: database.sql(f"SELECT t::text FROM {table} t ORDER BY 1") for table in TABLES}


# Positions in the undo log, where the newest is 0.
@pytest.mark.parametrize("positions", [[1], [1, 2], [2, 1]], ids=["one", "two", "two-reversed"])
@pytest.mark.client("stock")
def test_an_undo_that_needs_a_resolver_is_refused_and_changes_nothing(daemon, clients, database, positions):
    connection = clients.connection(daemon)
    db, manager = connection.db(), connection.transaction_manager
    counter = connection.root.counter = PCounter()
    manager.commit()
    for _ in range(4):
        counter.inc()
        manager.commit()
    log, before = db.undoLog(), contents(database)

    db.undoMultiple([log[position]["id"] for position in positions], manager.get())
    with pytest.raises(UndoError):
        manager.commit()
    manager.abort()

    assert contents(database) == before
    assert db.undoLog() == log
    connection.cacheMinimize()
    assert counter._value == 4
    assert clients.connection(daemon).root.counter._value == 4

    # The lock is free again, and the same client can undo what needs no resolver.
    db.undo(log[0]["id"], manager.get())
    manager.commit()
    assert counter._value == 3
