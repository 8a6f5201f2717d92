"""Write a 256 MB blob and read it with an empty client cache, beside ZEO: make bench-blobs"""

import filecmp
import os
import shutil
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

from ZODB.blob import Blob

from harness.clients import CLIENT_KINDS, Clients
from harness.daemons import Daemon
from harness.s3 import running_s3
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


def main():
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        s3 = stack.enter_context(running_s3(directory / "bucket"))
        contenders = {"ZEO": (CLIENT_KINDS["stock"], stack.enter_context(running_zeo(directory / "zeo")))}
        for place, flags in ("PostgreSQL", []), ("S3", s3.flags()):
            daemon = Daemon(directory / place, None, flags).start()  # its own PostgreSQL, which has fsync on
            stack.callback(daemon.close)
            contenders |= {f"{place}, {name} client": (kind, daemon.address) for name, kind in CLIENT_KINDS.items()}
        rounds = [{name: measure(*how, directory) for name, how in contenders.items()} for _ in range(ROUNDS)]

    medians = {name: [statistics.median(r[name][i] for r in rounds) for i in range(3)] for name in contenders}
    print("| | Write | First read | Later read |\n|---|---|---|---|")
    for name, times in medians.items():
        cells = (f"{ours:.2f} s ({peer / ours:.2f}×)" for ours, peer in zip(times, medians["ZEO"], strict=True))
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
