"""Eight clients keep two counters equal, whatever becomes of their connections and caches."""

import random
import threading
from collections import Counter

import pytest
import transaction
from persistent.mapping import PersistentMapping
from ZEO.Exceptions import ClientDisconnected
from ZODB.POSException import ConflictError

from harness.waiting import wait_until

CLIENTS = 8


def answers(storage):
    try:
        storage.ping()
    except ClientDisconnected:
        return False
    return True


class Worker:
    """Adds to its own entry in both counters, so that each of its commits can be accounted for."""

    def __init__(self, name, clients, daemons, proxy, cache_dir):
        self.name, self.clients, self.daemons, self.proxy = name, clients, daemons, proxy
        self.cache = {"client": name, "var": str(cache_dir)}
        self.random = random.Random(name)
        self.events = Counter()
        self.total = 0  # the highest that it has seen
        self.possible = {0}  # its own entry: two values while a commit's outcome is unknown
        self.manager = transaction.TransactionManager()
        self.open()

    def open(self):
        self.db = self.clients.db(self.proxy.address, **self.cache)
        self.connection = self.db.open(self.manager)

    def read(self):
        self.manager.begin()
        counters = [self.connection.root.left, self.connection.root.right]
        self.random.shuffle(counters)
        if self.random.random() < 0.3:
            self.random.choice(counters)._p_invalidate()  # one is reloaded, and the other is not
        one, other = map(dict, counters)
        assert one == other
        assert sum(one.values()) >= self.total, "the counters went back"
        assert one.get(self.name, 0) in self.possible
        self.total = sum(one.values())
        return counters

    def step(self):
        try:
            counters = self.read()
            if self.random.random() < 0.5:
                return
            mine = counters[0].get(self.name, 0) + 1
            for counter in counters:
                counter[self.name] = mine
            try:
                self.manager.commit()
            except ClientDisconnected:
                self.possible.add(mine)
                raise
            self.possible = {mine}
            self.events["commit"] += 1
        except (ConflictError, ClientDisconnected):
            self.events["retry"] += 1
        finally:
            self.manager.abort()

    def step_while_cut(self):
        cutter = threading.Timer(self.random.uniform(0, 0.02), self.proxy.cut)
        cutter.start()
        self.step()
        cutter.join()
        wait_until(lambda: answers(self.db.storage), "the client to reconnect")
        self.events["cut"] += 1

    def restart(self):
        self.connection.close()
        self.db.close()
        self.open()
        self.events["restart"] += 1

    def run(self, commits, failed):
        actions = [self.step, self.connection_minimize, self.step_while_cut, self.restart]
        try:
            while not failed.is_set() and (self.events["commit"] < commits or not self.was_disturbed()):
                self.proxy.target = self.random.choice(self.daemons).address
                self.random.choices(actions, [20, 3, 3, 1])[0]()
        except BaseException:
            failed.set()
            raise

    def connection_minimize(self):
        self.connection.cacheMinimize()

    def was_disturbed(self):
        return self.events["cut"] and self.events["restart"]


@pytest.mark.parametrize(
    ("flags", "commits"),
    [
        pytest.param([], 4, id="short"),
        pytest.param(["--retention", "1s"], 25, id="pruning", marks=pytest.mark.long),
        pytest.param(["--history-mode", "preserving", "--msgpack"], 25, id="preserving", marks=pytest.mark.long),
    ],
)
def test_two_counters_stay_equal(new_proxy, start_pair, clients, background, tmp_path, flags, commits):
    daemons = start_pair(*flags)
    with clients.db(daemons[0]).transaction() as connection:
        connection.root.left, connection.root.right = PersistentMapping(), PersistentMapping()
    workers = [Worker(f"w{n}", clients, daemons, new_proxy(daemons[n % 2].address), tmp_path) for n in range(CLIENTS)]

    failed = threading.Event()
    for run in [background(worker.run, commits, failed) for worker in workers]:
        run.result()

    assert sum(worker.events["retry"] for worker in workers), "the clients never met"
    with clients.db(daemons[1]).transaction() as connection:
        final = dict(connection.root.left)
    for worker in workers:
        worker.db.storage.ping()
        assert dict(worker.read()[0]) == final
        assert final[worker.name] >= worker.events["commit"] >= commits
