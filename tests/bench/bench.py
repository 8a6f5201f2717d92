"""The same work on every storage, in alternating rounds: make bench [ARGS="--help"]"""

import argparse
import multiprocessing
import os
import random
import tempfile
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import bench_work as work
from bench_plone import PloneClient
from bench_report import chart, table
from bench_storages import OURS, PEERS, Contender, start_postgres

PROCESSES = multiprocessing.get_context("fork")


def apart(*calls):
    """Run each (function, *arguments) in a new process, all at once."""
    with ProcessPoolExecutor(len(calls), PROCESSES) as pool:
        return [future.result() for future in [pool.submit(*call) for call in calls]]


def alone(function, *args):
    return lambda contender: apart((function, contender.section(), *args))[0]


def random_reads(contender):
    return alone(work.read_at_random, random.sample(contender.oids, 3000))(contender)


def cold(measure):
    def restarted(contender):
        if contender.daemon:
            contender.daemon.restart()
        return measure(contender)

    return restarted


def warm(measure):
    """As when Zope restarts: an earlier client has read the same objects."""

    def again(contender):
        if contender.daemon:
            alone(work.walk, len(contender.oids))(contender)
        return measure(contender)

    return again


def writers(shared, commits):
    def measure(contender):
        with PROCESSES.Manager() as manager:
            barrier, section = manager.Barrier(work.WRITERS), contender.section()
            calls = [(work.write_beside_others, section, n, shared, commits, barrier) for n in range(work.WRITERS)]
            spans = apart(*calls)
        return (max(end for _, end in spans) - min(start for start, _ in spans)) / (work.WRITERS * commits)

    return measure


def visibility(contender):
    with PROCESSES.Manager() as manager, ExitStack() as stack:
        barrier = manager.Barrier(2)
        other = contender.daemon and stack.enter_context(closing(contender.new_daemon("second")))
        writer, reader = contender.section(), contender.section(other)
        return apart((work.announce, writer, 100, barrier), (work.watch, reader, 100, barrier))[1]


# By key: the row's name, and the function that measures it.
WORK = {
    "one": ("Commit 1 object", alone(work.commit_changed, 1, 400)),
    "hundred": ("Commit 100 changed", alone(work.commit_changed, 100, 30)),
    "add": ("Add 1,000", alone(work.add)),
    "random": ("New client, random reads", warm(random_reads)),
    "walk": ("New client walks a BTree", warm(alone(work.walk))),
    "cold-random": ("Random reads, new daemon too", cold(random_reads)),
    "cold-walk": ("BTree walk, new daemon too", cold(alone(work.walk))),
    "warm": ("Read-only transaction, warm", alone(work.read_warm)),
    "writers": ("8 writers, per commit", writers(False, 100)),
    "shared": ("8 writers share a BTree and a Length", writers(True, 40)),
    "seen": ("Until another client sees a commit", visibility),
    "plone": ("Plone: commit of a new item", lambda contender: contender.plone.ask("commit")),
}


def prepare(stack, postgres, directory, name, objects, plone=False):
    contender = Contender(stack, name, postgres, directory / name)
    contender.oids = alone(work.fill, objects)(contender)
    if plone:
        site = Contender(stack, name, postgres, directory / f"{name}-plone")
        contender.plone = stack.enter_context(closing(PloneClient(site)))
    return contender


def main(options, directory):
    times = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        postgres = start_postgres(stack, directory)
        plone = "plone" in options.work
        contenders = [prepare(stack, postgres, directory, name, options.objects, plone) for name in options.storages]
        postgres.execute("CHECKPOINT")
        os.sync()
        for key in options.work:
            for number in range(options.rounds):
                first = number % len(contenders)
                for contender in contenders[first:] + contenders[:first]:
                    times[key][contender.name].append(WORK[key][1](contender))
        rows = [(WORK[key][0], measured) for key, measured in times.items()]
        print(table(rows, options.storages))
        for contender in contenders:
            if plone and contender.name == "shim":
                print("\nA cold Plone page:", contender.plone.ask("page"))
    if options.chart:
        chart(rows, options.chart)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", nargs="+", choices=WORK, default=list(WORK))
    parser.add_argument("--storages", nargs="+", choices=PEERS + OURS, default=PEERS + OURS)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--objects", type=int, default=20_000, help="a multiple of 5,000")
    parser.add_argument("--chart", help="an SVG file to draw")
    with tempfile.TemporaryDirectory() as temporary:
        main(parser.parse_args(), Path(temporary))
