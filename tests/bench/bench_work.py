"""The work, as ZODB.DB sees it. Each function runs in a process of its own, and returns seconds for one step."""

import datetime
import itertools
import random
import statistics
import time
from contextlib import closing, contextmanager

import transaction
import ZODB.config
from BTrees.IOBTree import IOBTree
from BTrees.Length import Length
from persistent import Persistent
from ZODB.POSException import ConflictError

WRITERS = 8
SYLLABLES = ("con", "pro", "re", "de"), ("duc", "struc", "jec"), ("t", "tion", "ted")
WORDS = ["".join(word) for word in itertools.product(*SYLLABLES)]


class Item(Persistent):
    """About 800 bytes of mixed state."""

    def __init__(self, number):
        chance = random.Random(number)
        self.title, self.rank, self.score, self.public = f"Item {number}", number, chance.random(), number % 2 == 0
        self.created = datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=number)
        self.tags, self.digest = chance.sample(WORDS, 4), chance.randbytes(16)
        self.owner = {"name": f"user{number % 100}", "roles": ("Member", "Editor")}
        self.body, self.edits = " ".join(chance.choices(WORDS, k=42)), 0


@contextmanager
def opened(section):
    with closing(ZODB.DB(ZODB.config.storageFromString(section))) as db:
        manager = transaction.TransactionManager()
        yield db.open(manager), manager
        manager.abort()


def timed(steps, step):
    started = time.perf_counter()
    for each in steps:
        step(each)
    return (time.perf_counter() - started) / len(steps)


def fill(section, count):
    """Returns the oids of the items, which no later work changes."""
    with opened(section) as (connection, manager):
        root, oids = connection.root, []
        root.items, root.added, root.shared, root.length = IOBTree(), IOBTree(), IOBTree(), Length()
        root.edited, root.own = [Item(n) for n in range(100)], [Item(n) for n in range(WRITERS)]
        root.shared.update({n << 12: n for n in range(5000)})
        for start in range(0, count, 5000):
            items = {n: Item(n) for n in range(start, start + 5000)}
            root.items.update(items)
            manager.commit()
            oids += [item._p_oid for item in items.values()]
        return oids


def commit_changed(section, objects, commits):
    with opened(section) as (connection, manager):
        items = connection.root.edited[:objects]

        def change(_):
            for item in items:
                item.edits += 1
            manager.commit()

        timed(range(commits // 5), change)
        return timed(range(commits), change)


def add(section):
    with opened(section) as (connection, manager):
        tree = connection.root.added
        first = tree.maxKey() + 1 if tree else 0
        batches = [{n: Item(n) for n in range(start, start + 1000)} for start in range(first, first + 4000, 1000)]

        def commit(batch):
            tree.update(batch)
            manager.commit()

        commit(batches.pop(0))
        return timed(batches, commit)


def read_at_random(section, oids):
    with opened(section) as (connection, _):
        return timed(oids, lambda oid: connection.get(oid).title)


def walk(section, count=5000):
    with opened(section) as (connection, _):
        started = time.perf_counter()
        assert sum(item.rank >= 0 for item in itertools.islice(connection.root.items.values(), count)) == count
        return (time.perf_counter() - started) / count


def read_warm(section):
    with opened(section) as (connection, manager):

        def read(_):
            with manager:
                return connection.root.items[0].title

        once = timed(range(200), read)
        return timed(range(int(0.3 / once)), read)


def write_beside_others(section, number, shared, commits, barrier):
    """Returns when it began and ended, on the machine's one clock."""
    with opened(section) as (connection, manager):
        root, chance = connection.root, random.Random()
        item = root.own[number]

        def commit(_):
            while True:
                try:
                    item.edits += 1
                    if shared:
                        root.shared[chance.randrange(5000 << 12)] = number
                        root.length.change(1)
                    return manager.commit()
                except ConflictError:
                    manager.abort()

        timed(range(5), commit)
        barrier.wait()
        started = time.monotonic()
        timed(range(commits), commit)
        return started, time.monotonic()


def announce(section, commits, barrier):
    with opened(section) as (connection, manager):
        for _ in range(commits):
            barrier.wait()
            time.sleep(0.002)
            with manager:
                connection.root.edited[0].sent = time.monotonic()


def watch(section, commits, barrier):
    """From the start of another client's commit until a new transaction here reads it. It looks every 0.1 ms."""
    with opened(section) as (connection, manager):
        item, delays = connection.root.edited[0], []
        for _ in range(commits):
            last = getattr(item, "sent", None)
            barrier.wait()
            while manager.begin() and getattr(item, "sent", None) == last:
                time.sleep(0.00005)
            delays.append(time.monotonic() - item.sent)
        return statistics.median(delays)
