"""Whether latency stays level, and what the default indexes cost: make bench-level [ARGS="--help"]"""

import argparse
import random
import statistics
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import bench_work as work
from bench_report import cell, duration, markdown
from bench_storages import start_postgres

from bench import WORK, alone, prepare

INDEXES = {"(class_mod, class_name)": "class", "GIN on state": "state", "GIN on refs": "refs"}
INDEX_SHARE = "SELECT pg_indexes_size('object_state')::float / pg_table_size('object_state')"


def compare(contenders, keys, rounds):
    times = defaultdict(list)
    for key in keys:
        for _ in range(rounds):
            for label, contender in contenders.items():
                times[key, label].append(WORK[key][1](contender))
    return [[WORK[key][0], *(cell(times[key, label]) for label in contenders)] for key in keys]


def sizes(new, options):
    contenders = {f"{count:,} objects": new(count) for count in (20_000, 200_000)}
    return [["Work", *contenders], *compare(contenders, ["one", "hundred", "add", "cold-random"], options.rounds)]


def indexes(new, options):
    kept = {"No index": [], **{f"Only {label}": [name] for label, name in INDEXES.items()}, "All": INDEXES.values()}
    contenders, space = {label: new(20_000) for label in kept}, []
    for label, contender in contenders.items():
        for name in set(INDEXES.values()).difference(kept[label]):
            contender.database.sql(f"DROP INDEX object_state_{name}_idx")
        space.append(f"{contender.database.value(INDEX_SHARE):.0%}")
    rows = compare(contenders, ["one", "hundred", "add"], options.rounds)
    return [["Work", *contenders], *rows, ["Size of all indexes, to the table's", *space]]


def write_for(section, seconds):
    """Each commit changes five objects anywhere in the database, and adds one."""
    with work.opened(section) as (connection, manager):
        root, times, end = connection.root, [], time.monotonic() + seconds
        count = len(root.items)
        while time.monotonic() < end:
            for number in random.sample(range(count), 5):
                root.items[number].edits += 1
            number = root.added.maxKey() + 1 if root.added else 0
            root.added[number] = work.Item(number)
            started = time.perf_counter()
            manager.commit()
            times.append(time.perf_counter() - started)
        return times


def long_run(new, options):
    """ZEO writes for a moment after each minute, so that a slow spell of the machine shows as one."""
    ours, peer = new(20_000), new(20_000, "ZEO")
    rows = [["Minute", "Commits", "Median", "99th percentile", "ZEO's median", "Ratio"]]
    for minute in range(1, options.minutes + 1):
        times, peers = alone(write_for, 60)(ours), alone(write_for, 3)(peer)
        figures = statistics.median(times), statistics.quantiles(times, n=100)[-1], statistics.median(peers)
        rows.append([str(minute), f"{len(times):,}", *map(duration, figures), f"{figures[2] / figures[0]:.2f}×"])
    return rows


PARTS = {"sizes": sizes, "indexes": indexes, "long-run": long_run}


def run(part, options):
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as stack:
        postgres = start_postgres(stack, Path(temporary))

        def new(objects, name="shim"):
            return prepare(stack, postgres, Path(tempfile.mkdtemp(dir=temporary)), name, objects)

        print(markdown(part(new, options)), end="\n\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--minutes", type=int, default=10)
    options = parser.parse_args()
    for key in options.parts:
        run(PARTS[key], options)
