"""What clients are reading when the database is emptied."""

import pytest
from ZODB.POSException import StorageError
from ZODB.utils import p64, z64

from harness.records import commit, record
from harness.waiting import wait_until


def fill(storage, objects):
    commit(storage, *[(p64(oid), z64, record({})) for oid in range(objects)])


@pytest.mark.client("shim")
def test_a_walk_does_not_go_on_in_the_next_contents(start_daemon, clients):
    storage = clients.storage(start_daemon("--allow-clear"))
    fill(storage, 5)
    *_, following = storage.record_iternext()
    storage.zap_all()
    fill(storage, 2)

    with pytest.raises(StorageError, match="emptied"):
        storage.record_iternext(following)
    *_, following = storage.record_iternext()
    assert storage.record_iternext(following)[-1] is None


@pytest.mark.client("stock")
def test_records_begun_before_a_reconnection_are_not_mixed_up_with_later_ones(start_daemon, clients):
    daemon = start_daemon()
    storage = clients.storage(daemon)
    fill(storage, 2)
    old_transactions = storage.iterator()
    old = iter(next(old_transactions))
    daemon.restart()
    wait_until(storage.is_connected)
    storage.ping()
    new_transactions = storage.iterator()
    new = iter(next(new_transactions))
    next(new), next(new)

    with pytest.raises((StorageError, KeyError)):
        next(old)
