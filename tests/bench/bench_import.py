"""Import the Plone 6 site beside zodbconvert, and then ten times as much: make bench-import"""

import os
import re
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import psycopg
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileIterator, FileStorage
from ZODB.utils import p64, u64

from harness.daemons import Daemon, binary
from harness.postgres import Postgres

ROUNDS = 3
SOURCE = "<filestorage source>\npath {site}/Data.fs\nblob-dir {site}/blobs\nread-only true\n</filestorage>"
PEERS = {
    "RelStorage": "<relstorage destination>\nblob-dir {work}/cache\nshared-blob-dir false\n<postgresql>\ndsn {dsn}\n</postgresql>\n</relstorage>",  # noqa: E501
    "zodb-pgjsonb": "%import zodb_pgjsonb\n<pgjsonb destination>\ndsn {dsn}\nhistory-preserving true\nblob-temp-dir {work}/cache\n</pgjsonb>",  # noqa: E501
}


def command(name, site, work, dsn):
    if name not in PEERS:
        flags = ["--dsn", dsn, "--data-dir", work, "--history-mode", "preserving", "--accept-lost-blobs"]
        return [binary(), "import", site / "Data.fs", *flags]
    config = work / "convert.conf"
    config.write_text(f"{SOURCE}\n{PEERS[name]}\n".format(site=site, work=work, dsn=re.sub(r"\w+=''", "", dsn)))
    return [Path(sys.executable).with_name("zodbconvert"), config]


def measure(postgres, name, site):
    """Seconds, the database's megabytes, and the peak megabytes of the process."""
    with postgres.database() as database, tempfile.TemporaryDirectory() as work:
        with psycopg.connect(database.dsn, autocommit=True) as sql, open(Path(work, "log"), "w+") as log:
            sql.execute("CHECKPOINT")
            os.sync()
            started, peak = time.perf_counter(), 0
            process = subprocess.Popen(command(name, site, Path(work), database.dsn), stdout=log, stderr=log)
            while process.poll() is None:
                found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
                peak = int(found[1]) if found else peak
                time.sleep(0.02)
            took = time.perf_counter() - started
            log.seek(0)
            assert process.returncode == 0, log.read()[-2000:]
            size = sql.execute("SELECT pg_database_size(current_database())").fetchone()[0]
        return took, size / 2**20, peak / 2**10


def multiply(site, target, times):
    """The site's history over and over, under other oids and without the blobs' files."""
    target.mkdir()
    storage, tid = FileStorage(str(target / "Data.fs")), 1 << 56
    for copy in range(times):
        for source in FileIterator(str(site / "Data.fs")):
            transaction, tid = TransactionMetaData(source.user, source.description), tid + 1
            storage.tpc_begin(transaction, p64(tid))
            for record in source:
                storage.restore(p64(u64(record.oid) + (copy << 32)), p64(tid), record.data, "", None, transaction)
            storage.tpc_vote(transaction)
            storage.tpc_finish(transaction)
    storage.close()
    return target


def main(directory):
    with tarfile.open(Path(os.environ["PGJSONB_CORPUS"], "plone6", "site.tar.xz")) as archive:
        archive.extractall(directory / "site", filter="data")
    site = next(directory.rglob("Data.fs")).parent
    host = Daemon(directory / "host", None).start()  # for its PostgreSQL, which has fsync on
    try:
        postgres, names = Postgres(host.embedded.dsn), ["pgjsonb-storaged", *PEERS]
        rounds = [{name: measure(postgres, name, site) for name in names} for _ in range(ROUNDS)]
        results = {name: [statistics.median(r[name][i] for r in rounds) for i in range(3)] for name in names}
        results["ten times the site"] = measure(postgres, names[0], multiply(site, directory / "ten", 10))
    finally:
        host.close()
    for name, (took, size, peak) in results.items():
        print(f"| {name} | {took:.1f} s | {took / results[names[0]][0]:.1f}× | {size:.0f} MiB | {peak:.0f} MiB |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
