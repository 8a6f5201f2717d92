import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from persistent.TimeStamp import TimeStamp
from ZODB.Connection import TransactionMetaData
from ZODB.POSException import ConflictError, POSKeyError, ReadConflictError, ReadOnlyError
from ZODB.utils import load_current, u64, z64

from harness.records import begin, commit, finish, record
from harness.waiting import PATIENCE, wait_until

COMMIT_LOCKS = """
SELECT count(*) FROM pg_locks JOIN pg_database d ON d.oid = database
WHERE locktype = 'advisory' AND classid = 0 AND objid = 0 AND granted = %s AND datname = current_database()"""


def test_a_commit_holds_the_lock_from_vote_to_finish(daemon, clients, database):
    storage = clients.storage(daemon)
    oid = storage.new_oid()
    started = time.time()
    meta = begin(storage, [(oid, z64, record(1))], TransactionMetaData("editor", "édition", {"key": "value"}))
    assert database.value(COMMIT_LOCKS, True) == 0
    storage.tpc_vote(meta)
    assert database.value(COMMIT_LOCKS, True) == 1
    assert database.sql("SELECT zoid FROM object_state") == []
    tid = storage.tpc_finish(meta)

    assert database.value(COMMIT_LOCKS, True) == 0
    assert database.sql("SELECT zoid, tid FROM object_state") == [(u64(oid), u64(tid))]
    assert started - 1 < TimeStamp(tid).timeTime() < time.time() + 1
    [logged] = database.sql("SELECT username, description FROM transaction_log WHERE tid = %s", u64(tid))
    assert [text.decode() if isinstance(text, bytes) else text for text in logged] == ["editor", "édition"]


def test_a_vote_waits_for_the_lock_and_sees_what_came_before_it(daemon, clients, database):
    first, second = clients.storage(daemon), clients.storage(daemon)
    oid = first.new_oid()
    serial = commit(first, (oid, z64, record(0)))
    with ThreadPoolExecutor() as pool, database.connect() as holder:
        holder.execute("SELECT pg_advisory_lock(0)")
        rivals = [pool.submit(commit, storage, (oid, serial, record(1))) for storage in (first, second)]
        wait_until(lambda: database.value(COMMIT_LOCKS, False), "a vote to wait")
        assert not any(rival.done() for rival in rivals)
    outcomes = {type(rival.exception(PATIENCE)) for rival in rivals}
    assert outcomes == {type(None), ConflictError}


@pytest.mark.parametrize("ending", ["abort", "disconnect"])
def test_a_vote_without_a_finish_leaves_nothing(daemon, clients, database, ending):
    storage, other = clients.storage(daemon), clients.storage(daemon)
    oid = storage.new_oid()
    meta = begin(storage, [(oid, z64, record("lost"))])
    storage.tpc_vote(meta)
    if ending == "abort":
        storage.tpc_abort(meta)
    else:
        storage.close()

    tid = commit(other, (other.new_oid(), z64, record("kept")))
    assert database.sql("SELECT tid FROM transaction_log") == [(u64(tid),)]
    with pytest.raises(POSKeyError):
        load_current(other, oid)


def test_a_kill_keeps_what_was_acknowledged_and_nothing_else(daemon, clients):
    storage = clients.storage(daemon)
    oid = storage.new_oid()
    tid = commit(storage, (oid, z64, record("acknowledged")))
    storage.tpc_vote(begin(storage, [(oid, tid, record("only voted"))]))
    daemon.kill()
    storage.close()

    storage = clients.storage(daemon.start())
    assert load_current(storage, oid) == (record("acknowledged"), tid)
    assert commit(storage, (oid, tid, record("next"))) > tid


def test_one_stale_record_fails_the_whole_commit(daemon, clients, database):
    storage = clients.storage(daemon)
    old, new = storage.new_oid(), storage.new_oid()
    stale = commit(storage, (old, z64, record(1)))
    current = commit(storage, (old, stale, record(2)))
    for serial in stale, z64:
        with pytest.raises(ConflictError) as conflict:
            commit(storage, (new, z64, record(3)), (old, serial, record(3)))
        assert conflict.value.oid == old
    assert database.sql("SELECT zoid, tid FROM object_state") == [(u64(old), u64(current))]


def test_a_stale_read_claim_fails_the_commit(daemon, clients):
    storage = clients.storage(daemon)
    oid = storage.new_oid()
    stale = commit(storage, (oid, z64, record(1)))
    current = commit(storage, (oid, stale, record(2)))

    def commit_having_read(serial):
        meta = begin(storage, [(storage.new_oid(), z64, record(3))])
        storage.checkCurrentSerialInTransaction(oid, serial, meta)
        return finish(storage, meta)

    with pytest.raises(ReadConflictError):
        commit_having_read(stale)
    assert commit_having_read(current) > current


def test_a_read_only_client_reads(daemon, clients):
    tid = commit(clients.storage(daemon), (z64, z64, record(1)))
    reader = clients.storage(daemon, read_only=True)
    assert load_current(reader, z64) == (record(1), tid)
    with pytest.raises(ReadOnlyError):
        reader.new_oid()
