"""Back up and restore the Plone 6 site, and then ten times as much: make bench-backup"""

import os
import re
import statistics
import subprocess
import tarfile
import tempfile
import time
from contextlib import closing
from pathlib import Path

from bench_import import multiply
from ZEO.ClientStorage import ClientStorage
from ZODB.utils import p64

from harness.daemons import Daemon, binary, run_command
from harness.postgres import Postgres
from harness.records import commit

ROUNDS = 3
CHANGES = [1, 100, 1000, 10_000]  # objects stored between two backups
PER_COMMIT = 100


def server_cpu(postmaster):
    """Seconds used by PostgreSQL's processes that have ended."""
    fields = Path(f"/proc/{postmaster}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[13]) + int(fields[14])) / os.sysconf("SC_CLK_TCK")


def measure(postmaster, *args):
    """Seconds on the clock, of the command's CPU and of PostgreSQL's, and the command's peak megabytes."""
    with tempfile.TemporaryFile("w+") as log:
        started, server_before, before, peak = time.perf_counter(), server_cpu(postmaster), os.times(), 0
        process = subprocess.Popen([binary(), *args], stdout=log, stderr=log)
        while process.poll() is None:
            found = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
            peak = int(found[1]) if found else peak
            time.sleep(0.005)
        took, after = time.perf_counter() - started, os.times()
        log.seek(0)
        assert process.returncode == 0, log.read()[-2000:]
    time.sleep(0.2)  # for its connections' processes to end
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return took, cpu, server_cpu(postmaster) - server_before, peak / 2**10


def change(directory, database, count):
    """Store some of the site's objects again, as they are."""
    query = "SELECT zoid FROM object_state WHERE NOT deleted AND class_name <> 'Blob' ORDER BY zoid LIMIT %s"
    oids = [p64(zoid) for (zoid,) in database.sql(query, count)]
    assert len(oids) == count
    with closing(Daemon(directory, database.dsn).start()) as daemon, closing(ClientStorage(daemon.address)) as storage:
        for first in range(0, count, PER_COMMIT):
            loaded = {oid: storage.load(oid) for oid in oids[first : first + PER_COMMIT]}
            commit(storage, *((oid, serial, data) for oid, (data, serial) in loaded.items()))


def run(postgres, postmaster, name, site, work):
    def show(what, took, cpu, server, peak):
        print(f"| {name} | {what} | {took:.2f} s | {cpu:.2f} s | {server:.2f} s | {peak:.0f} MiB |", flush=True)

    folder = work / "backups"
    with postgres.database() as source, postgres.database() as target:
        flags = ["--dsn", source.dsn, "--data-dir", work]
        importing = ["import", site / "Data.fs", "--history-mode", "preserving", "--accept-lost-blobs"]
        run_command(*importing, *flags, timeout=1800, check=True)
        source.sql("VACUUM ANALYZE")  # or autovacuum would do it during a measurement
        size = (site / "Data.fs").stat().st_size / 2**20
        show(f"full backup of {size:.0f} MiB", *measure(postmaster, "backup", folder, *flags))
        for count in CHANGES:
            rounds = []
            for _ in range(ROUNDS):
                change(work / "daemon", source, count)
                time.sleep(1)  # or the backup may wait for its name, which counts seconds
                rounds.append(measure(postmaster, "backup", folder, *flags))
            show(f"increment, objects changed: {count:,}", *map(statistics.median, zip(*rounds, strict=True)))
        assert len(list(folder.glob("*.deltafs"))) == ROUNDS * len(CHANGES)
        show("restore", *measure(postmaster, "restore", folder, "--dsn", target.dsn, "--data-dir", work))


def main(directory):
    with tarfile.open(Path(os.environ["PGJSONB_CORPUS"], "plone6", "site.tar.xz")) as archive:
        archive.extractall(directory / "site", filter="data")
    site = next(directory.rglob("Data.fs")).parent
    with closing(Daemon(directory / "host", None).start()) as host:  # for its PostgreSQL, which has fsync on
        postgres = Postgres(host.embedded.dsn)
        postmaster = (host.data_dir / "postgres" / "data" / "postmaster.pid").read_text().split()[0]
        print("| Site | Work | Time | CPU | PostgreSQL's CPU | Peak memory |\n|---|---|---|---|---|---|")
        run(postgres, postmaster, "1×", site, directory / "once")
        run(postgres, postmaster, "10×", multiply(site, directory / "ten", 10), directory / "tenfold")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
