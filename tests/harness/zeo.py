"""ZEO's own server on a FileStorage, as a peer in benchmarks."""

import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

CONFIG = """
<zeo>
  address 127.0.0.1:{port}
</zeo>
<filestorage>
  path {directory}/Data.fs
  blob-dir {directory}/blobs
</filestorage>
<eventlog>
  level error
</eventlog>
"""


@contextmanager
def running_zeo(directory: Path) -> Iterator[tuple[str, int]]:
    """Yield its address. A client waits for it to listen."""
    directory.mkdir(parents=True)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    config = directory / "zeo.conf"
    config.write_text(CONFIG.format(port=port, directory=directory), encoding="utf-8")
    with subprocess.Popen([sys.executable, "-m", "ZEO.runzeo", "-C", config]) as server:
        try:
            yield "127.0.0.1", port
        finally:
            server.terminate()
