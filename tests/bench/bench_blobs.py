"""Write a 256 MB blob and read it with an empty client cache, beside ZEO: make bench-blobs"""

import filecmp
import os
import shutil
import statistics
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ZODB.blob import Blob

from harness.clients import CLIENT_KINDS, Clients
from harness.daemons import Daemon
from harness.s3 import ACCESS_KEY, BUCKET, SECRET_KEY, running_s3
from harness.zeo import running_zeo

SIZE = 256_000_000
ROUNDS = 3


def measure(kind, address, directory):
    """Seconds to commit, to read for the first time, and to read from another new client."""
    work = Path(tempfile.mkdtemp(dir=directory))
    source = work / "source"
    source.write_bytes(os.urandom(SIZE))
    clients = Clients(kind, work)
    try:
        writer = clients.connection(address)
        blob = writer.root.blob = Blob()
        writer.add(blob)
        blob.consumeFile(shutil.copy(source, work / "consumed"))
        os.sync()
        started = time.perf_counter()
        writer.transaction_manager.commit()
        times = [time.perf_counter() - started]
        for _ in range(2):
            reader = clients.storage(address)
            os.sync()
            started = time.perf_counter()
            path = reader.loadBlob(blob._p_oid, writer.db().lastTransaction())
            times.append(time.perf_counter() - started)
            assert filecmp.cmp(path, source, shallow=False)
        return times
    finally:
        clients.close()
        shutil.rmtree(work)


def bare_copy(database):
    """Seconds that PostgreSQL alone needs for the bytes, with no daemon, checksum or ZODB."""
    chunk = os.urandom(1_000_000)
    database.sql(
        "DROP TABLE IF EXISTS bare; CREATE TABLE bare (data bytea); ALTER TABLE bare ALTER data SET STORAGE EXTERNAL"
    )
    os.sync()
    started = time.perf_counter()
    with database.connect() as connection, connection.cursor().copy("COPY bare FROM STDIN (FORMAT binary)") as copy:
        for _ in range(SIZE // len(chunk)):
            copy.write_row([chunk])
    return time.perf_counter() - started


def bare_put(s3, directory):
    """The same for the S3 server."""
    source = directory / "bare"
    source.write_bytes(os.urandom(SIZE))
    signed = "--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{ACCESS_KEY}:{SECRET_KEY}"
    unhashed = "--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"
    os.sync()
    started = time.perf_counter()
    subprocess.run(
        ["curl", "-fsS", "--noproxy", "*", *signed, *unhashed, "-T", source, f"{s3.url}/{BUCKET}/bare"], check=True
    )
    return time.perf_counter() - started


def main():
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        s3 = stack.enter_context(running_s3(directory / "bucket"))
        contenders = {"ZEO": (CLIENT_KINDS["stock"], stack.enter_context(running_zeo(directory / "zeo")))}
        for place, flags in ("PostgreSQL", []), ("S3", s3.flags()):
            daemon = Daemon(directory / place, None, flags).start()  # its own PostgreSQL, which has fsync on
            stack.callback(daemon.close)
            contenders |= {f"{place}, {name} client": (kind, daemon.address) for name, kind in CLIENT_KINDS.items()}
        rounds = [
            {name: measure(*how, directory) for name, how in contenders.items()}
            | {"A bare COPY": [bare_copy(daemon.embedded)], "A bare PUT": [bare_put(s3, directory)]}
            for _ in range(ROUNDS)
        ]

    medians = {name: [statistics.median(t) for t in zip(*(r[name] for r in rounds), strict=True)] for name in rounds[0]}
    print("| | Write | First read | Later read |\n|---|---|---|---|")
    for name, times in medians.items():
        cells = (f"{ours:.2f} s ({peer / ours:.2f}×)" for ours, peer in zip(times, medians["ZEO"], strict=False))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
