"""Storage sections, a small site, and the stock zodbconvert in a virtualenv of its own."""

import json
import os
import subprocess
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import convert_contents
import ZODB.config
from BTrees.OOBTree import OOBTree
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob

ROOT = Path(__file__).parents[2]
SHIM = ROOT / "python-shim" / "src"
PEERS = ROOT / ".build" / "convert-venv" / "bin"
PRESERVING = "--history-mode", "preserving"


@dataclass(frozen=True)
class Storage:
    kind: str
    settings: str
    package: str = "ZODB"

    def section(self, name=""):
        return f"%import {self.package}\n<{self.kind} {name}>\n{self.settings}\n</{self.kind}>\n"

    def plus(self, setting):
        return Storage(self.kind, f"{self.settings}\n{setting}", self.package)

    def open(self):
        return closing(ZODB.config.storageFromString(self.section()))

    def db(self):
        return closing(ZODB.DB(ZODB.config.storageFromString(self.section())))

    def contents(self):
        if self.package not in ("relstorage", "zodb_pgjsonb"):
            return convert_contents.contents(self.section())
        done = run_peer("python", convert_contents.__file__, input=self.section())
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)


def filestorage(directory):
    directory.mkdir(exist_ok=True)
    return Storage("filestorage", f"path {directory}/Data.fs\nblob-dir {directory}/blobs")


def shim(daemon):
    return Storage("pgjsonb", f"server {daemon.endpoint}", "pgjsonb_client")


def shim_beside_zodb_pgjsonb(daemon):
    return Storage("pgjsonbclient", f"server {daemon.endpoint}", "pgjsonb_client.alias")


def relstorage(database, blob_dir, history):
    settings = f"keep-history {history}\nblob-dir {blob_dir}\nshared-blob-dir false\n"
    return Storage("relstorage", f"{settings}<postgresql>\ndsn {database.dsn}\n</postgresql>", "relstorage")


def zodb_pgjsonb(database, history):
    return Storage("pgjsonb", f"dsn {database.dsn}\nhistory-preserving {history}\ncache-warm-pct 0", "zodb_pgjsonb")


def run_peer(program, *arguments, **options):
    assert (PEERS / program).exists(), "run `make convert-venv` first"
    environment = {**os.environ, "PYTHONPATH": str(SHIM)}
    command = [PEERS / program, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=False, **options)


def zodbconvert(source, destination, *flags):
    with tempfile.NamedTemporaryFile("w", suffix=".conf") as config:
        config.write(source.section("source") + destination.section("destination"))
        config.flush()
        return run_peer("zodbconvert", *flags, config.name)


def convert(source, destination, *flags):
    """Return the log of a run that succeeds."""
    done = zodbconvert(source, destination, *flags)
    assert done.returncode == 0, done.stderr
    return done.stderr


def refusal(source, destination, *flags):
    """Return the last line of a run that fails."""
    done = zodbconvert(source, destination, *flags)
    assert done.returncode != 0, done.stderr
    return done.stderr.splitlines()[-1]


def add_page(db, name, attachment):
    """Commit a page with a blob. Return the blob's oid and tid."""
    blob = Blob(attachment)
    with db.transaction(f"Füge {name} hinzu") as connection:
        transaction = connection.transaction_manager.get()
        transaction.user = "rédactrice"
        transaction.setExtendedInfo("path", f"/site/{name}")
        connection.root()[name] = PersistentMapping(title=name, file=blob)
    return blob._p_oid, db.lastTransaction()


def undo_last(db):
    with db.transaction("Undo") as connection:
        db.undo(db.undoLog()[0]["id"], connection.transaction_manager.get())


def build_site(storage):
    """A history with blobs of all sizes, a transaction of many pages of records, and undos."""
    with storage.db() as db:
        add_page(db, "empty", b"")
        add_page(db, "small", b"first draft")
        add_page(db, "large", os.urandom(3 << 20))
        with db.transaction("Index") as connection:
            connection.root.index = OOBTree({n: PersistentMapping(text=f"entry {n} " * 100) for n in range(1200)})
        for text in b"second draft", b"a mistake":
            with db.transaction("Edit") as connection, connection.root.small["file"].open("w") as file:
                file.write(text)
        undo_last(db)
        add_page(db, "regretted", b"never mind")
        undo_last(db)
        add_page(db, "last", b"the end")
    return storage


def read_file(db, name):
    with db.transaction() as connection, connection.root()[name]["file"].open() as file:
        return file.read()
