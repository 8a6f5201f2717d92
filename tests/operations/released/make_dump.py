"""Print the dump that stands for a schema version: make schema-dump"""

import re
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import ZEO
from BTrees.IIBTree import IITreeSet
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob

from harness.daemons import Daemon

with tempfile.TemporaryDirectory() as directory:
    with closing(Daemon(Path(directory), None, ["--history-mode", "preserving"]).start()) as daemon:
        with closing(ZEO.DB(daemon.address, blob_dir=f"{directory}/blobs")) as db:
            with db.transaction("Fill the site") as connection:
                connection.root.page = PersistentMapping(title="Grüße", sizes=(1e100, -0.0, 2**70), id=b"\0\xff")
                connection.root.tree = IITreeSet(range(200))
                connection.root.file = Blob(b"a blob")
        command = ["pg_dump", "--inserts", "--no-owner", "--no-toast-compression", daemon.embedded.dsn]
        dump = subprocess.run(command, check=True, capture_output=True, text=True).stdout
# Without pg_dump's headings, and the commands that only psql knows.
print(re.sub(r"(?m)^(--\n(-- .*\n)+--\n|\\.*\n|-- Dumped .*\n)\n*", "", dump).strip())
