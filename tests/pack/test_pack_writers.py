"""Writers move, drop and relink subtrees while pack loops and is killed at random."""

import hashlib
import random
import subprocess
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest
from pack_steps import pack_command, stored
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.POSException import ConflictError
from ZODB.utils import u64

from harness.daemons import binary, environment
from harness.s3 import age_unused_keys
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.long

WRITERS, FOLDERS = 3, 3
# The run lasts until each of these has happened so often.
ENOUGH = Counter(move=40, relink=15, blob=20, refused=3, killed=15, packed=10)


def fill(leaf, rng):
    content = rng.randbytes(rng.choice([10, 5000]))
    with leaf["blob"].open("w") as file:
        file.write(content)
    leaf["digest"] = hashlib.sha256(content).digest()


def subtree(rng):
    leaf = PersistentMapping(blob=Blob())
    fill(leaf, rng)
    return PersistentMapping(branch=PersistentMapping(leaf=leaf))


def verify(tree):
    """Load all of a subtree, and return its oids."""
    leaf = tree["branch"]["leaf"]
    with leaf["blob"].open() as file:
        assert hashlib.sha256(file.read()).digest() == leaf["digest"]
    return {u64(part._p_oid) for part in (tree, tree["branch"], leaf, leaf["blob"])}


def write(connection, number, stop):
    """Work in folders of one's own, so that only pack can cause a conflict. Yield what happened."""
    rng, manager = random.Random(number), connection.transaction_manager
    manager.begin()
    folders, dropped, serial = connection.root()[number], [], 0
    while not stop.is_set():
        source, target = rng.choice(folders), rng.choice(folders)
        action = rng.choice(["add", "move", "move", "drop", "drop", "relink", "blob"])
        serial += 1
        if action == "relink" and dropped:
            target[serial] = dropped.pop(rng.choice([-1, rng.randrange(len(dropped))]))
        elif action in ("add", "relink") or not source:
            action, target[serial] = "add", subtree(rng)
        elif action == "move":
            target[serial] = source.pop(rng.choice(list(source)))
        elif action == "drop":
            dropped.append(source.pop(rng.choice(list(source))))
        else:
            fill(rng.choice(list(source.values()))["branch"]["leaf"], rng)
        try:
            manager.commit()
        except ConflictError:
            assert action == "relink"
            manager.abort()
            action = "refused"
        yield action


def pack_and_kill(database, stop):
    rng, span = random.Random(0), 0.2
    while not stop.is_set():
        command = [binary(), "pack", "--dsn", database.dsn, "--days", rng.choice(["0", "0", "0.000003"])]
        started = time.monotonic()
        with subprocess.Popen(command, env=environment(), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as pack:
            try:
                _, errors = pack.communicate(timeout=rng.choice([PATIENCE, rng.uniform(0, span), rng.uniform(0, span)]))
            except subprocess.TimeoutExpired:
                pack.kill()
                yield "killed"
                continue
        if pack.returncode == 0:
            span = time.monotonic() - started
            yield "packed"
        else:  # PostgreSQL has yet to notice the last kill
            assert b"already being packed" in errors


DANGLING = """
SELECT zoid, ref FROM object_state s, unnest(refs) AS ref WHERE NOT EXISTS (SELECT FROM object_state WHERE zoid = ref)
"""


def test_nothing_reachable_is_lost(start_daemon, mode, clients, database, s3):
    flags = ["--history-mode", mode, *s3.flags(), "--blob-threshold", "1000", "--s3-delete-after", "0"]
    daemons = [start_daemon(*flags), start_daemon(*flags)]
    with clients.db(daemons[0]).transaction() as connection:
        for number in range(WRITERS):
            connection.root()[number] = [PersistentMapping() for _ in range(FOLDERS)]

    stop, lock, seen = threading.Event(), threading.Lock(), Counter()

    def run(events):
        try:
            for event in events:
                with lock:
                    seen[event] += 1
                    if seen >= ENOUGH:
                        stop.set()
        finally:
            stop.set()

    workers = [write(clients.connection(daemons[n % 2]), n, stop) for n in range(WRITERS)]
    with ThreadPoolExecutor(WRITERS + 1) as pool:
        futures = [pool.submit(run, events) for events in [*workers, pack_and_kill(database, stop)]]
        stop.wait(2 * PATIENCE)
        stop.set()
    for future in futures:
        future.result()
    assert seen >= ENOUGH

    packing = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (0, 4, 2)"
    packing += " AND database = (SELECT oid FROM pg_database WHERE datname = current_database())"
    wait_until(lambda: not database.value(packing), "the last killed pack's connection to end")
    pack_command(database, "--days", "0")
    reachable = {0}
    for folders in clients.connection(daemons[0]).root().values():
        for folder in folders:
            reachable |= {u64(folder._p_oid)}.union(*map(verify, folder.values()))
    assert stored(database) == reachable
    assert not database.sql(DANGLING)
    assert not database.sql("SELECT zoid, tid FROM blob_state EXCEPT SELECT zoid, tid FROM object_state")
    age_unused_keys(database)
    s3.assert_matches(database)
    assert s3.keys()
