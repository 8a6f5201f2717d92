"""`restore`, as an operator uses it after a loss, or for a copy."""

import base64
import os
import re
import shlex
import subprocess
from contextlib import closing, contextmanager

import pytest
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.POSException import UndoError
from ZODB.utils import z64

from harness.daemons import binary, environment, run_command
from harness.records import begin, commit, finish, record
from harness.s3 import age_unused_keys
from harness.waiting import PATIENCE, wait_until

stock = pytest.mark.client("stock")


def succeed(*args, **options):
    done = run_command(*args, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def refuse(*args, **options):
    done = run_command(*args, **options)
    assert done.returncode == 1, done.stdout + done.stderr
    return done.stderr


def edit(db, version):
    with db.transaction(version) as connection:
        page = connection.root().setdefault("page", PersistentMapping(file=Blob()))
        page["title"] = version
        with page["file"].open("w") as file:
            file.write(version.encode())
    return db.lastTransaction().hex()


def page(db):
    with db.transaction() as connection, connection.root.page["file"].open() as file:
        return connection.root.page["title"], file.read().decode()


class Site:
    """A served site, its backup folder, and an empty database to restore into."""

    def __init__(self, daemon, db, target, directory, flags):
        self.daemon, self.db, self.target, self.folder = daemon, db, target, directory / "backups"
        self.work = ["--data-dir", directory / "work"]
        self.source = ["--dsn", daemon.dsn, *self.work]
        self.into = ["--dsn", target.dsn, *self.work]
        self.restore = ["restore", self.folder, *self.into]
        self._flags = flags

    def back_up(self, *flags):
        succeed("backup", self.folder, *self.source, *self._flags, *flags)

    def save(self, *versions):
        tids = [edit(self.db, version) for version in versions]
        self.back_up()
        return tids[-1]


@pytest.fixture
def new_site(start_daemon, clients, new_database, tmp_path):
    def new_site(mode="preserving", blob_flags=()):
        daemon = start_daemon("--history-mode", mode, *blob_flags)
        return Site(daemon, clients.db(daemon), new_database(), tmp_path, blob_flags)

    return new_site


@pytest.fixture
def served(start_daemon, clients):
    return lambda database, *flags: clients.db(start_daemon(*flags, dsn=database.dsn))


def is_untouched(database):
    return database.value("SELECT to_regclass('pgjsonb_database') IS NULL")


@stock
@pytest.mark.parametrize(("mode", "gc"), [("free", "on"), ("preserving", "off")])
def test_the_site_comes_back_with_its_settings(new_site, served, mode, gc):
    site = new_site(mode)
    succeed("pack", "gc", gc, *site.source)
    site.save("one")
    reserved = site.db.storage.new_oid()
    last = site.save("two", "three")

    said = succeed(*site.restore)

    assert f"(tid 0x{last})" in said
    assert site.target.value("SELECT history_mode FROM pgjsonb_database") == mode
    assert succeed("pack", "gc", *site.into) == f"Garbage collection is {gc}.\n"
    succeed("check", *site.into)
    db = served(site.target)
    assert page(db) == ("three", "three")
    assert db.storage.new_oid() > reserved
    if mode == "preserving":
        assert db.undoLog(0, 99) == site.db.undoLog(0, 99)
    edit(db, "four")
    assert page(db) == ("four", "four")


@stock
def test_a_gap_gives_an_earlier_moment_and_ends_the_history(new_site, served, new_database):
    site = new_site()
    saved = site.save("saved")
    lost, kept = edit(site.db, "lost"), edit(site.db, "kept")
    succeed("pack", "--days", "0", "--no-gc", *site.source)
    site.save("last")

    assert "earliest moment that works" in refuse(*site.restore, "--at", "3d")
    assert is_untouched(site.target)
    earlier = new_database()
    said = succeed("restore", site.folder, "--at", lost, "--dsn", earlier.dsn, *site.work)
    assert re.search(f"EARLIER.*\n.*next one.*{kept}.*\nRestored .*{saved}", said)
    assert page(served(earlier)) == ("saved", "saved")

    succeed(*site.restore)
    db = served(site.target)
    for moment in saved, lost:
        assert kept in refuse("rollback", "--to", moment, "--yes", *site.into)
    meta = begin(db.storage, [])
    db.storage.undo(base64.b64encode(bytes.fromhex(kept)), meta)
    with pytest.raises(UndoError, match="before the last pack"):
        finish(db.storage, meta)
    succeed("rollback", "--to", kept, "--yes", *site.into)
    db.storage.ping()
    assert page(db) == ("kept", "kept")


@stock
def test_a_database_that_a_client_has_used_is_left_alone(new_site, served):
    site = new_site()
    site.save("saved")
    edit(site.db, "newer")
    assert "holds a site" in refuse("restore", site.folder, *site.source)
    assert page(site.db) == ("newer", "newer")

    served(site.target)
    before = site.target.sql("SELECT * FROM pgjsonb_database, object_state")
    assert "empty root" in refuse(*site.restore)
    assert site.target.sql("SELECT * FROM pgjsonb_database, object_state") == before


@stock
def test_an_empty_database_may_be_served_meanwhile(new_site, start_daemon, clients):
    site = new_site("preserving")
    site.save("one", "two")
    daemon = start_daemon("--history-mode", "free", "--retention", "1ms", dsn=site.target.dsn)
    succeed(*site.restore)
    assert page(clients.db(daemon)) == ("two", "two")
    assert site.target.sql("SELECT history_mode, pack_tid FROM pgjsonb_database") == [("preserving", 0)]


@stock
def test_a_bad_file_is_named_before_anything_is_written(new_site, served, tmp_path):
    site = new_site()
    first = site.save("one")
    last = site.save("two")
    [blob] = site.folder.rglob(f"*{last}.blob")
    for path in [*site.folder.glob("*fs"), *site.folder.glob("*.blobs"), blob]:
        good = path.read_bytes()
        path.unlink()
        assert f"{path} is missing" in refuse(*site.restore)
        path.write_bytes(good[:-1] + bytes([good[-1] ^ 1]))
        assert f"{path} is damaged" in refuse("restore", site.folder, "--data-dir", tmp_path / "new")
        if path != blob:
            assert f"{path} is damaged" in refuse(*site.restore, "--accept-lost-blobs")
            path.write_bytes(good)
    assert is_untouched(site.target)
    assert not (tmp_path / "new").exists()

    assert "without 1 blob" in succeed(*site.restore, "--accept-lost-blobs")
    assert site.target.sql("SELECT tid FROM blob_state") == [(int(first, 16),)]


@contextmanager
def stalled_restore(s3, *args):
    """A restore that is stuck in a blob's upload, and is killed at the end."""
    s3.fail("stall", "PUT")
    with subprocess.Popen([binary(), *args], env=environment()) as process:
        try:
            wait_until(lambda: "stall" in s3.requests("PUT"))
            yield
        finally:
            process.kill()
    s3.heal()


@stock
@pytest.mark.parametrize("again", ["two", "one"], ids=["same moment", "other moment"])
def test_a_killed_restore_is_not_served_and_can_be_run_again(new_site, database, s3, new_daemon, served, again):
    site = new_site()
    with site.db.transaction() as connection:  # enough for a batch of its own, which has no blob to stall on
        connection.root.filler = PersistentMapping(text="x" * (3 << 20))
    tids = {version: site.save(version) for version in ("one", "two")}
    bucket = [*s3.flags(), "--blob-threshold", "0"]
    with stalled_restore(s3, *site.restore, *bucket):
        wait_until(lambda: site.target.value("SELECT count(*) FROM transaction_log"))
    daemon = new_daemon(*bucket, dsn=site.target.dsn)
    daemon.spawn()
    assert daemon.process.wait(PATIENCE) == 1
    assert "restore into the database is unfinished" in daemon.log
    assert "run `restore` again" in refuse("import", site.folder, *site.into, *bucket)

    said = succeed(*site.restore, *bucket, "--at", tids[again])

    assert ("loaded 2 transactions" if again == "two" else "loaded 3 transactions") in said
    assert page(served(site.target, *bucket)) == (again, again)
    succeed("check", *site.into, *s3.flags())
    indexes = "SELECT indexdef FROM pg_indexes WHERE tablename = 'object_state' ORDER BY 1"
    assert site.target.sql(indexes) == database.sql(indexes)


@stock
def test_the_originals_objects_in_s3_are_left_alone(new_site, s3, served):
    site = new_site(blob_flags=[*s3.flags("site"), "--blob-threshold", "0"])
    site.save("one", "two")

    def originals():
        return {path: path.read_bytes() for path in s3.path("site").rglob("*") if path.is_file()}

    before = originals()
    assert "--s3-prefix of its own" in refuse(*site.restore, *s3.flags("site"))
    bucket = [*s3.flags("copy"), "--blob-threshold", "0", "--s3-delete-after", "0"]
    succeed(*site.restore, *bucket)
    edit(served(site.target, *bucket), "three")
    succeed("pack", "--days", "0", *site.into)
    age_unused_keys(site.target)
    s3.assert_matches(site.target, "copy")
    assert len(s3.keys("copy")) == 1
    assert originals() == before


@pytest.mark.parametrize("cached", ["behind", "ahead"])
def test_a_clients_old_caches_give_no_stale_data(new_site, start_daemon, clients, tmp_path, cached):
    site = new_site("free")
    caches = {"client": "zope", "var": str(tmp_path), "blob_dir": str(tmp_path / "cached-blobs")}

    def fill_caches(version):
        edit(site.db, version)
        with closing(clients.db(site.daemon, **caches)) as db:
            assert page(db) == (version, version)

    if cached == "behind":
        fill_caches("old")
        site.back_up()
        edit(site.db, "pruned")
        edit(site.db, "saved")
        succeed("pack", "--days", "0", *site.source)
        site.back_up()
    else:
        site.save("saved")
        fill_caches("lost")
    succeed(*site.restore)
    daemon = start_daemon(dsn=site.target.dsn)
    writer = clients.storage(daemon)
    commit(writer, (writer.new_oid(), z64, record({})))  # ZEO's client waits while the server is behind its cache

    assert page(clients.db(daemon, **caches)) == ("saved", "saved")


@stock
def test_backups_of_another_database_are_pointed_out(new_site, new_database, served):
    site = new_site()
    site.save("real")
    fresh = new_database()
    edit(served(fresh), "started afresh")
    succeed("backup", site.folder, "--dsn", fresh.dsn, *site.work)

    said = succeed("restore", site.folder, "--dsn", new_database().dsn, *site.work)
    succeed(*site.restore, "--full-backup", re.search(r"give --full-backup ([\d-]+)", said)[1])
    assert page(served(site.target)) == ("real", "real")


def major_of(data_dir):
    return int((data_dir / "postgres" / "data" / "PG_VERSION").read_text())


@stock
@pytest.mark.long
def test_a_private_postgresql_moves_to_a_new_folder(start_daemon, clients, short_tmp_path):
    """With PGJSONB_TEST_NEWER_POSTGRES, it moves to that major version, by the recipe in the daemon's message."""
    old, new, folder = (short_tmp_path / name for name in ("old", "new", "backups"))
    short_tmp_path.chmod(0o755)
    daemon = start_daemon("--history-mode", "preserving", dsn=None, data_dir=old)
    with closing(clients.db(daemon)) as db:
        edit(db, "one")
        edit(db, "two")
        history = db.undoLog(0, 99)
    daemon.stop()

    newer = os.environ.get("PGJSONB_TEST_NEWER_POSTGRES")
    steps = [({}, ["backup", folder, "--data-dir", old]), ({}, ["restore", folder, "--data-dir", new])]
    if newer:
        message = refuse("serve", "--data-dir", old, "--listen", "127.0.0.1:0", env={"PGJSONB_POSTGRES_BIN": newer})
        message = message.replace("BACKUP_DIR", str(folder)).replace("NEW_DIR", str(new))
        commands = re.findall(r"`PGJSONB_POSTGRES_BIN=(\S+) pgjsonb-storaged (.*?)`", message)
        steps = [({"PGJSONB_POSTGRES_BIN": programs}, shlex.split(args)) for programs, args in commands]
    for env, args in steps:
        succeed(*args, env=env)

    assert (major_of(new) > major_of(old)) == bool(newer)
    db = clients.db(start_daemon(dsn=None, data_dir=new, env=steps[-1][0]))
    assert page(db) == ("two", "two")
    assert db.undoLog(0, 99) == history
