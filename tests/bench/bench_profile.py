"""How much of a step is the shim's and how much ZODB's, which no storage can change: make bench-profile"""

import random
import statistics
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import bench_work as work
from bench_report import duration, markdown
from bench_storages import start_postgres

from bench import WORK, prepare
from pgjsonb_client import ClientStorage

CALLS = {"Loads": ["loadBefore"], "Stores": ["store", "new_oid"], "Vote": ["tpc_vote"], "Finish": ["tpc_finish"]}
ROUNDS = 5
spent = Counter()


def clock(method, label):
    def clocked(*args):
        started = time.perf_counter()
        result = method(*args)
        spent[label] += time.perf_counter() - started
        return result

    return clocked


def timed(steps, step, plain=work.timed):
    """The last of these is the one that counts. Those before it warm up."""
    spent.clear()
    return plain(steps, step)


def row(key, steps, function, *args):
    rounds = []
    for _ in range(ROUNDS):
        spent.clear()
        whole = function(*args)
        parts = [spent[label] / steps for label in CALLS]
        rounds.append([whole, whole - sum(parts), *parts])
    medians = map(statistics.median, zip(*rounds, strict=True))
    return [WORK[key][0], *(duration(seconds) if seconds else "" for seconds in medians)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as stack:
        shim = prepare(stack, start_postgres(stack, Path(temporary)), Path(temporary), "shim", 20_000)
        section, work.timed = shim.section(), timed
        for label, names in CALLS.items():
            for name in names:
                setattr(ClientStorage, name, clock(getattr(ClientStorage, name), label))
        rows = [
            row("one", 400, work.commit_changed, section, 1, 400),
            row("hundred", 30, work.commit_changed, section, 100, 30),
            row("add", 3, work.add, section),
            row("random", 3000, work.read_at_random, section, random.sample(shim.oids, 3000)),
            row("walk", 5000, work.walk, section, 5000),
        ]
    print(markdown([["Work", "In all", "ZODB", *CALLS], *rows]))
