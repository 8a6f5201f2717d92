"""`export --at`, read back by ZODB's own FileStorage."""

import re
from contextlib import closing

import pytest
import ZODB
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.FileStorage import FileStorage

from harness.daemons import run_command

pytestmark = pytest.mark.client("shim")


def edit(db, version):
    with db.transaction() as connection:
        connection.root()[version] = PersistentMapping()
        with connection.root().setdefault("file", Blob()).open("w") as file:
            file.write(version.encode())
    return db.lastTransaction().hex()


@pytest.mark.parametrize("mode", ["free", "preserving"])
def test_it_gives_the_site_of_that_moment_or_refuses(start_daemon, clients, database, tmp_path, mode):
    def export(at, **options):
        return run_command("export", tmp_path / "Data.fs", "--dsn", database.dsn, "--at", at, **options)

    db = clients.db(start_daemon("--history-mode", mode))
    gone = edit(db, "gone")
    edit(db, "packed")
    run_command("pack", "--dsn", database.dsn, "--days", "0", check=True)
    good = edit(db, "good")
    edit(db, "bad")

    refused = export(gone)
    assert refused.returncode == 1 and re.search("does not reach back.*earliest moment", refused.stderr)
    assert not list(tmp_path.glob("Data.fs*"))

    assert good in export(good, check=True).stdout
    storage = FileStorage(str(tmp_path / "Data.fs"), blob_dir=str(tmp_path / "blobs"))
    with closing(ZODB.DB(storage)) as copy, copy.transaction() as connection, connection.root.file.open() as file:
        assert copy.lastTransaction().hex() == good
        assert set(connection.root()) == {"file", "gone", "packed", "good"}
        assert file.read() == b"good"
    assert b"bad" not in {path.read_bytes() for path in (tmp_path / "blobs").rglob("*.blob")}
