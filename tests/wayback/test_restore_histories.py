"""Random histories, backed up beside packs, pruning and kills, come back as a record kept here says they were."""

import base64
import io
import json
import pickle
import random
import re
import subprocess
import sys
import time
from collections import namedtuple
from contextlib import closing, suppress
from pathlib import Path

import pytest
from persistent.mapping import PersistentMapping
from persistent.timestamp import TimeStamp
from ZODB.blob import Blob
from ZODB.FileStorage import FileStorage
from ZODB.POSException import POSKeyError
from ZODB.utils import p64, u64, z64

from harness.daemons import binary, environment, run_command
from harness.records import begin, finish, record
from harness.waiting import wait_until

pytestmark = [pytest.mark.long, pytest.mark.client("stock")]

BLOB_RECORD = pickle.dumps(Blob, 3) + pickle.dumps(None, 3)
# Data of None means that the object is deleted. Only the root has children.
Revision = namedtuple("Revision", "tid data blob children", defaults=[None, None, None, frozenset()])
Reference = namedtuple("Reference", "oid")


def root_revision(children):
    data = io.BytesIO()
    pickler = pickle.Pickler(data, 3)
    pickler.persistent_id = lambda value: value.oid if isinstance(value, Reference) else None
    pickler.dump(PersistentMapping)
    pickler.dump({"data": {oid.hex(): Reference(oid) for oid in sorted(children)}})
    return Revision(data=data.getvalue(), children=frozenset(children))


class Site:
    """Makes random commits, and keeps in `states` every object's revision after each."""

    def __init__(self, storage, chance, directory, can_undo):
        self.storage, self.chance, self.directory, self.can_undo = storage, chance, directory, can_undo
        self.states, self.now, self.packed = {}, {}, z64
        self.store({z64: root_revision([])})

    @property
    def last(self):
        return max(self.states)

    def note(self, tid, changes):
        self.now = self.now | {oid: revision._replace(tid=tid) for oid, revision in changes.items()}
        self.states[tid] = self.now

    def store(self, changes):
        meta = begin(self.storage, [])
        for oid, revision in changes.items():
            serial = self.now[oid].tid if oid in self.now else z64
            if revision.data is None:
                self.storage.deleteObject(oid, serial, meta)
            elif revision.blob is None:
                self.storage.store(oid, serial, revision.data, "", meta)
            else:
                path = self.directory / f"upload-{oid.hex()}"
                path.write_bytes(revision.blob)
                self.storage.storeBlob(oid, serial, revision.data, str(path), "", meta)
        self.note(finish(self.storage, meta), changes)

    def content(self, is_blob):
        if is_blob:
            return Revision(data=BLOB_RECORD, blob=self.chance.randbytes(self.chance.choice([0, 50, 3000])))
        return Revision(data=record({"data": {"n": self.chance.random()}}))

    def undo_last(self):
        *_, before, last = self.states
        meta = begin(self.storage, [])
        self.storage.undo(base64.b64encode(last), meta)
        changed = [oid for oid, revision in self.now.items() if revision.tid == last]
        self.note(finish(self.storage, meta), {oid: self.states[before].get(oid, Revision()) for oid in changed})

    def change(self):
        live = sorted(self.now[z64].children)
        kind = self.chance.choice(["add", "edit", "edit", "unlink", "delete", "undo"]) if len(live) > 2 else "add"
        if kind == "undo" and self.can_undo and self.last > self.packed:
            self.undo_last()
        elif kind == "add":
            new = {self.storage.new_oid(): self.content(is_blob) for is_blob in (False, True)}
            self.store(new | {z64: root_revision([*live, *new])})
        elif kind in ("unlink", "delete"):
            gone = live.pop(self.chance.randrange(len(live)))
            self.store({z64: root_revision(live)} | ({gone: Revision()} if kind == "delete" else {}))
        else:
            self.store({oid: self.content(self.now[oid].blob is not None) for oid in self.chance.sample(live, 2)})


def read(storage, oid, at):
    """An object's tid, record and blob at a moment, or None."""
    with suppress(POSKeyError):
        if found := storage.loadBefore(oid, p64(u64(at) + 1)):
            data, tid, _ = found
            return tid, data, Path(storage.loadBlob(oid, tid)).read_bytes() if data == BLOB_RECORD else None
    return None


def assert_state(storage, site, at):
    """What the root led to is there exactly. Garbage may be gone, and nothing else is there."""
    state = site.states[max(tid for tid in site.states if tid <= at)]
    for oid in site.now:
        revision, found = state.get(oid, Revision()), read(storage, oid, at)
        expected = None if revision.data is None else revision[:3]
        if found is not None or oid == z64 or oid in state[z64].children:
            assert found == expected, f"object {oid.hex()} at {at.hex()}"


def manifest_runs(folder):
    return [run for chain in json.loads((folder / "manifest.json").read_text())["chains"] for run in chain["runs"]]


def assert_repozo_recovers(folder, run, site, directory):
    directory.mkdir()
    repozo = [sys.executable, "-m", "ZODB.scripts.repozo", "--recover", "--with-verify", "--repository", folder]
    subprocess.run(
        [*repozo, "--date", run["part"]["name"].split(".")[0], "--output", directory / "Data.fs"], check=True
    )
    with closing(FileStorage(str(directory / "Data.fs"), read_only=True, blob_dir=str(folder / "blobs"))) as storage:
        assert storage.lastTransaction() == p64(int(run["last_tid"]))
        assert_state(storage, site, storage.lastTransaction())


@pytest.mark.parametrize(("mode", "seed"), [("free", 1), ("preserving", 2), ("free", 3), ("preserving", 4)])
def test_every_moment_comes_back(start_daemon, clients, database, postgres, s3, tmp_path, mode, seed):
    chance, folder = random.Random(seed), tmp_path / "backups"
    bucket = [*s3.flags(), "--blob-threshold", "1KB"] if seed > 2 else []
    storage = clients.storage(start_daemon("--history-mode", mode, *bucket))
    site = Site(storage, chance, tmp_path, can_undo=mode == "preserving")
    backup = ["backup", folder, "--dsn", database.dsn, "--data-dir", tmp_path / "work", *bucket]

    def pack():
        at = chance.choice(list(site.states)[-2:])
        storage.pack(TimeStamp(at).timeTime() + 0.0001, wait=True)

    def prune():
        pruner = start_daemon("--retention", "1ms", *bucket)
        wait_until(lambda: database.value("SELECT count(*) FROM object_history") == 0, timeout=20)
        pruner.stop()

    def killed_backup():
        with subprocess.Popen([binary(), *backup], env=environment(), stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not any(folder.glob("unfinished/*fs")):
                time.sleep(0.001)
            time.sleep(chance.uniform(0, 0.015))  # not a wait: it picks the moment of the kill
            process.kill()
        database.sql("DELETE FROM pgjsonb_lease")  # as if it had expired: until then it holds pruning and pack back

    # A commit is owed if it was the last at a good backup, or if nothing was removed between it and the next.
    owed, unsaved = set(), []
    events = [None, pack, prune if mode == "free" else pack, killed_backup, killed_backup]
    for event in [None, *chance.sample(events, len(events)), None]:
        for _ in range(3):
            site.change()
            unsaved.append(site.last)
        if event:
            event()
        site.packed = p64(database.value("SELECT pack_tid FROM pgjsonb_database"))
        if chance.random() < 0.5:
            site.change()
            unsaved.append(site.last)
        done = run_command(*backup, *(["--full"] if chance.random() < 0.1 else []))
        assert done.returncode == 0, done.stderr
        owed |= {site.last, *(tid for tid in unsaved if tid >= site.packed)}
        unsaved = []

    runs = manifest_runs(folder)
    ranges = [range(int(run["exact_from_tid"]), int(run["last_tid"]) + 1) for run in runs]
    moments = sorted({*site.states, *(p64(exact[0]) for exact in ranges)})
    offered = [tid for tid in moments if any(u64(tid) in exact for exact in ranges)]
    assert owed <= set(offered) < set(moments), "the history must have gaps, and no more than it has to"

    for at in moments:
        expected = max(tid for tid in offered if tid <= at)
        with postgres.database() as restored:
            done = run_command(
                "restore", folder, "--at", at.hex(), "--dsn", restored.dsn, "--data-dir", tmp_path / "work"
            )
            assert done.returncode == 0, done.stderr
            said = p64(int(re.search(r"its commit of .*?\(tid (\w+)\)", done.stdout)[1], 16))
            assert said == expected or (said < expected and expected not in site.states)
            assert ("EARLIER" in done.stdout) == (expected != at)
            daemon = start_daemon(dsn=restored.dsn)
            with closing(clients.storage(daemon)) as reader:
                claimed_from = p64(restored.value("SELECT pack_tid FROM pgjsonb_database"))
                assert claimed_from <= reader.lastTransaction() == said
                for tid in {*moments, claimed_from} - {z64}:
                    if claimed_from <= tid <= expected:
                        assert_state(reader, site, tid)
                assert reader.new_oid() > max(site.now)
            daemon.stop()
            if any(u64(at) == exact[-1] for exact in ranges):
                checked = run_command("check", "--dsn", restored.dsn, "--data-dir", tmp_path / "work")
                assert checked.returncode == 0, checked.stdout + checked.stderr

    for number, run in enumerate(runs):
        assert_repozo_recovers(folder, run, site, tmp_path / f"recovered-{number}")
