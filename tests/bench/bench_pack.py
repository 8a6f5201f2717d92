"""Time pack: make bench-pack [OBJECTS="1000000 10000000"]

First beside its peers, on 150,000 objects that ZODB wrote. Then alone, on graphs that
SQL made, while a client commits and pg_dump reads.
"""

import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import closing
from pathlib import Path

import ZEO
import ZODB.config
from BTrees.IOBTree import IOBTree
from persistent.mapping import PersistentMapping

from harness.daemons import Daemon, run_command
from harness.postgres import Postgres

PEERS = {
    "FileStorage": "<filestorage>\npath {directory}/Data.fs\n</filestorage>",
    "RelStorage": "%import relstorage\n<relstorage>\nkeep-history false\n<postgresql>\ndsn {dsn}\n</postgresql>\n</relstorage>",  # noqa: E501
    "zodb-pgjsonb": "%import zodb_pgjsonb\n<pgjsonb>\ndsn {dsn}\nblob-temp-dir {directory}/blobs\n</pgjsonb>",
    "pgjsonb-storaged": "<zeoclient>\nserver {server}\n</zeoclient>",
}

# Copies of one row under new oids, in one old commit. The last third is out of reach.
GRAPH = """
DROP INDEX object_state_state_idx, object_state_refs_idx;
INSERT INTO object_state (zoid, tid, state_size, creates_object, class_mod, class_name, state, layout, refs)
SELECT n, tid, state_size, true, class_mod, class_name, state, layout, {refs}
FROM generate_series(1000, 999 + {count}) AS n, (SELECT * FROM object_state WHERE zoid = 1) AS model;
UPDATE object_state SET refs = refs || 1000::bigint WHERE zoid = 0;
"""
SHAPES = {
    "tree": "ARRAY(SELECT c::bigint FROM generate_series((n - 1000) * 30 + 1001, least((n - 1000) * 30 + 1030, {live})) c)",  # noqa: E501
    "chain": "CASE WHEN n < 999 + {count} THEN ARRAY[n + 1]::bigint[] ELSE '{{}}' END",
}


def item(number):
    return PersistentMapping(title=f"Item {number}", rank=number, tags=["a", "b"], body="word " * 130)


def side_by_side(config):
    with closing(ZODB.DB(ZODB.config.storageFromString(config))) as db:
        for folder in range(30):
            with db.transaction() as connection:
                connection.root()[folder] = IOBTree({n: item(n) for n in range(5000)})
        with db.transaction() as connection:
            for folder in range(10):
                del connection.root()[folder]
        time.sleep(1.1)  # RelStorage packs to whole seconds
        started = time.perf_counter()
        db.pack()
        return time.perf_counter() - started


def alone(daemon, database, shape, count):
    with closing(ZEO.DB(daemon.address)) as db:
        with db.transaction() as connection:
            connection.root.model = item(0)
        with db.transaction() as connection:
            connection.root.counter = counter = PersistentMapping()
        refs = SHAPES[shape].format(count=count, live=999 + count * 2 // 3)
        with database.connect() as sql:
            sql.execute(GRAPH.format(refs=refs, count=count))
            sql.execute("VACUUM ANALYZE object_state")
            sql.execute("CHECKPOINT")
        os.sync()
        waits, syncs, done = [], [], threading.Event()

        def sync():
            """The same rhythm with neither the daemon nor PostgreSQL: what the disk alone adds."""
            with open(daemon.directory / "control", "wb", 0) as file:
                while not done.wait(0.02):
                    started = time.perf_counter()
                    os.pwrite(file.fileno(), bytes(8192), 0)
                    os.fdatasync(file.fileno())
                    syncs.append(time.perf_counter() - started)

        def commit():
            while not done.wait(0.02):
                started = time.perf_counter()
                with db.transaction() as connection:
                    connection.get(counter._p_oid)["n"] = len(waits)
                waits.append(time.perf_counter() - started)

        writer, control = threading.Thread(target=commit), threading.Thread(target=sync)
        # Nobody reads its output, so the dump stays in mid-table with its locks and its snapshot.
        with subprocess.Popen(["pg_dump", database.dsn], stdout=subprocess.PIPE) as dump:
            dump.stdout.read(100_000)
            writer.start()
            control.start()
            started = time.perf_counter()
            packed = run_command("pack", "--dsn", database.dsn, "--days", "0", timeout=3600)
            took = time.perf_counter() - started
            done.set()
            writer.join()
            control.join()
            dump.kill()
        assert packed.returncode == 0, packed.stderr
        return took, int(re.search(r"(\d+) objects", packed.stdout)[1]), max(waits), max(syncs)


def main(counts, directory):
    host = Daemon(directory / "host", None).start()  # for its PostgreSQL, which has default settings
    try:
        postgres, times = Postgres(host.embedded.dsn), {}
        for name, config in PEERS.items():
            with postgres.database() as database, closing(Daemon(directory / name, database.dsn)) as daemon:
                if "zeoclient" in config:
                    daemon.start()
                dsn = re.sub(r"\w+=''", "", database.dsn)
                times[name] = side_by_side(config.format(directory=daemon.directory, dsn=dsn, server=daemon.endpoint))
        for name, took in times.items():
            print(f"| {name} | {took:.2f} s | {took / times['pgjsonb-storaged']:.1f}× |", flush=True)
        # Smallest first: for some seconds after a large database is dropped, the disk stalls by itself.
        for shape, count in [("chain", min(counts)), *(("tree", count) for count in sorted(counts))]:
            with postgres.database() as database, closing(Daemon(directory / shape, database.dsn).start()) as daemon:
                took, removed, *slowest = alone(daemon, database, shape, count)
                cells = " | ".join(f"{seconds * 1000:.0f} ms" for seconds in slowest)
                print(f"| {shape} of {count:,} | {removed:,} | {took:.1f} s | {cells} |", flush=True)
    finally:
        host.close()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main([int(count) for count in sys.argv[1:]] or [1_000_000], Path(temporary))
