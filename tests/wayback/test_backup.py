"""`backup`, with ZODB's own repozo and FileStorage as its readers."""

import fcntl
import json
import resource
import shutil
import signal
import stat
import subprocess
import time
from contextlib import closing
from pathlib import Path

import pytest
from persistent.mapping import PersistentMapping
from psycopg.conninfo import make_conninfo
from ZODB.blob import Blob
from ZODB.FileStorage import FileStorage
from ZODB.POSException import POSKeyError
from ZODB.scripts import fstest, repozo
from ZODB.serialize import referencesf
from ZODB.utils import p64, z64

from harness.daemons import binary, environment, run_command
from harness.records import begin, finish, record
from harness.servers import Cluster
from harness.waiting import wait_until

pytestmark = pytest.mark.client("shim")


class Site:
    """A served database, and a folder for its backups."""

    def __init__(self, database, db, folder):
        self.database, self.db, self.folder = database, db, folder

    def edit(self, version, size=1):
        with self.db.transaction(version) as connection:
            connection.root()[version] = PersistentMapping(text=version * size)
            with connection.root().setdefault("file", Blob()).open("w") as file:
                file.write(version.encode() * size)
        return self.db.lastTransaction()

    def run(self, *flags, dsn=None, **options):
        where = "--dsn", dsn or self.database.dsn, "--data-dir", self.folder.parent / "data"  # with no blob cached
        return run_command("backup", self.folder, *where, *flags, **options)

    def backup(self, *flags, **options):
        done = self.run(*flags, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def pack(self):
        run_command("pack", "--dsn", self.database.dsn, "--days", "0", check=True)

    def chains(self):
        return json.loads((self.folder / "manifest.json").read_text())["chains"]

    def files(self):
        paths = [path for path in self.folder.rglob("*") if path.is_file()]
        return {str(path.relative_to(self.folder)): path.read_bytes() for path in paths}

    def blobs(self):
        return sorted(path.read_bytes() for path in self.folder.rglob("*.blob"))

    def recover(self, *flags):
        """What repozo makes of the folder, opened with a copy of the blobs."""
        place = self.folder.parent / "recovered"
        shutil.rmtree(place, ignore_errors=True)
        shutil.copytree(self.folder / "blobs", place / "blobs")
        repozo.main(["--verify", "-r", str(self.folder)])
        repozo.main(["--recover", "--with-verify", "-r", str(self.folder), "-o", str(place / "Data.fs"), *flags])
        fstest.check(str(place / "Data.fs"))
        return closing(FileStorage(str(place / "Data.fs"), blob_dir=str(place / "blobs")))

    def assert_recovers(self):
        """The recovered file has the database's objects, and no others."""
        rows = self.database.sql("SELECT zoid, tid, class_name FROM object_state WHERE NOT deleted")
        with self.recover() as copy:
            assert copy.lastTransaction() == self.db.lastTransaction()
            assert living(copy) == {p64(zoid): p64(tid) for zoid, tid, _ in rows}
            for zoid, tid, kind in rows:
                revision = p64(zoid), p64(tid)
                assert copy.loadSerial(*revision) == self.db.storage.loadSerial(*revision)
                if kind == "Blob":
                    saved, served = Path(copy.loadBlob(*revision)), Path(self.db.storage.loadBlob(*revision))
                    assert saved.read_bytes() == served.read_bytes()


def living(storage):
    last = {record.oid: record for transaction in storage.iterator() for record in transaction}
    return {oid: record.tid for oid, record in last.items() if record.data is not None}


def history(storage):
    return [(t.tid, t.user, t.description, [(r.oid, r.data) for r in t]) for t in storage.iterator()]


@pytest.fixture
def new_site(start_daemon, clients, database, tmp_path):
    return lambda *flags: Site(database, clients.db(start_daemon(*flags)), tmp_path / "backups")


@pytest.fixture
def site(new_site):
    return new_site("--history-mode", "preserving")


def test_repozo_recovers_the_whole_history_across_increments(site):
    first = site.edit("one")
    assert "Saved full backup" in site.backup()
    full = site.files()
    site.edit("two")
    site.edit("mistake")
    with site.db.transaction() as connection:
        site.db.undo(site.db.undoLog(0, 1)[0]["id"], connection.transaction_manager.get())
    assert "3 transactions" in site.backup()
    site.edit("three")
    assert "Saved increment" in site.backup()

    site.assert_recovers()
    name = site.chains()[0]["runs"][0]["part"]["name"]
    assert site.files()[name] == full[name]
    with site.recover() as copy:
        assert history(copy) == history(site.db.storage)
        assert [entry["tid"] for entry in copy.history(z64, 99)] == [entry["tid"] for entry in site.db.history(z64, 99)]
    with site.recover("--date", name.removesuffix(".fs")) as copy:
        assert copy.lastTransaction() == first


def test_import_reads_the_folder_with_its_blobs(site, new_database, start_daemon, clients):
    for version in "one", "two":
        site.edit(version)
        site.backup()
    other = new_database()
    run_command("import", site.folder, "--dsn", other.dsn, "--history-mode", "preserving", check=True)
    run_command("verify", site.folder, "--dsn", site.database.dsn, check=True)
    with clients.db(start_daemon(dsn=other.dsn)).transaction() as connection, connection.root.file.open() as file:
        assert file.read() == b"two"


def test_an_idle_run_adds_no_file_and_counts_as_good(site):
    site.edit("one")
    site.backup()
    names, before = set(site.files()), site.chains()[0]["runs"][0]
    run_command("pack", "gc", "off", "--dsn", site.database.dsn, check=True)

    assert "Nothing is new" in site.backup()
    (after,) = site.chains()[0]["runs"]
    assert set(site.files()) == names
    assert after["confirmed"] != before["confirmed"] and after["time"] == before["time"]
    assert (before["collect_garbage"], after["collect_garbage"]) == (True, False)
    assert after["history_mode"] == "preserving"
    assert int(after["last_oid"]) == site.database.value("SELECT last_oid FROM pgjsonb_oid")


@pytest.mark.parametrize("mode", ["free", pytest.param("preserving", marks=pytest.mark.long)])
@pytest.mark.parametrize("saved_first", [False, True], ids=["unsaved", "saved"])
def test_what_pack_removed_does_not_come_back(new_site, mode, saved_first):
    site = new_site("--history-mode", mode)
    site.edit("doomed")
    site.backup()
    with site.db.transaction() as connection:
        doomed = connection.root().pop("doomed")._p_oid
    site.edit("overwritten")
    packed = site.edit("kept")
    if saved_first:
        site.backup()
    site.pack()
    site.edit("later")

    assert "Saved increment" in site.backup()
    site.assert_recovers()
    assert p64(int(site.chains()[0]["runs"][-1]["exact_from_tid"])) == packed
    with site.recover() as copy:
        with pytest.raises(POSKeyError):
            copy.load(doomed)
        before = living(copy)
        copy.pack(time.time(), referencesf)
        assert living(copy) == before
    run_command("verify", site.folder, "--dsn", site.database.dsn, check=True)


def test_blobs_come_from_s3(new_site, s3):
    site = new_site(*s3.flags())
    site.edit("big!", 500_000)
    assert s3.keys("site") and site.database.value("SELECT count(s3_key) FROM blob_state") == 1
    s3.fail("error", "GET")
    assert site.run(*s3.flags(), timeout=120).returncode == 1
    assert not site.chains()
    s3.heal()
    site.backup(*s3.flags())
    assert site.blobs() == [b"big!" * 500_000]


def test_keep_removes_old_chains_and_only_their_blobs(site):
    site.edit("old")
    site.backup()
    site.edit("shared")
    site.backup()
    site.pack()
    site.backup("--full", "--keep", "2")
    assert site.blobs() == [b"old", b"shared"]
    site.edit("new")

    assert "Removed full backup" in site.backup("--keep", "1")
    assert site.blobs() == [b"new", b"shared"]
    assert [len(chain["runs"]) for chain in site.chains()] == [2]
    assert len(list(site.folder.glob("2*"))) == 5  # two parts, two lists of blobs and a .dat file
    site.assert_recovers()
    run_command("backup", site.folder, "--verify", check=True)


def test_another_databases_backups_stay_until_they_are_named(site, new_database, start_daemon, clients):
    site.edit("precious")
    site.backup()
    name = site.chains()[0]["runs"][0]["part"]["name"].removesuffix(".fs")
    database = new_database()
    other = Site(database, clients.db(start_daemon(dsn=database.dsn)), site.folder)
    other.edit("other")

    said = other.backup("--keep", "1")
    assert "the last backup is of another database" in said and name in said
    assert site.blobs() == [b"other", b"precious"]
    listed = run_command("backup", site.folder, "--list", check=True).stdout.splitlines()
    assert len(listed) == 4 and listed[1].startswith(name)

    run_command("backup", site.folder, "--remove", name, check=True)
    assert site.blobs() == [b"other"]
    other.assert_recovers()


@pytest.mark.parametrize("name", ["notes.txt", "2020-01-01-00-00-00.fs", "manifest.json"])
def test_a_folder_with_other_things_is_left_alone(site, name):
    site.folder.mkdir()
    (site.folder / name).write_text("{}")
    refused = site.run("--keep", "1")
    assert refused.returncode == 1 and name in refused.stderr
    assert site.files() == {name: b"{}"}


def test_only_the_owner_can_read_a_backup(site):
    site.folder.mkdir(0o755)
    site.edit("secret")
    site.backup(umask=0)
    assert {stat.S_IMODE(path.stat().st_mode) for path in site.folder.rglob("*")} == {0o600, 0o700}


def test_verify_names_each_bad_file_and_a_full_backup_mends_blobs(site):
    for version in "one", "two":
        site.edit(version)
        site.backup()
    assert "all is as it was written" in run_command("backup", site.folder, "--verify", check=True).stdout
    flipped, missing = sorted(site.folder.rglob("*.blob"))
    (part,), (dat,) = site.folder.glob("*.deltafs"), site.folder.glob("*.dat")
    for path in flipped, part, dat:
        path.write_bytes(b"X" + path.read_bytes()[1:])
    missing.unlink()

    found = run_command("backup", site.folder, "--verify")
    assert found.returncode == 1 and "4 bad files" in found.stderr
    assert all(f"{path} is damaged" in found.stdout for path in (flipped, part, dat))
    assert f"{missing} is missing" in found.stdout

    site.backup("--full", "--keep", "1")
    run_command("backup", site.folder, "--verify", check=True)
    site.assert_recovers()


def test_a_full_disk_leaves_the_folder_as_it_was(site):
    site.edit("one")
    site.backup()
    before = site.files()
    site.edit("small")
    site.edit("big!", 100_000)

    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    failed = site.run("--full", "--keep", "1", preexec_fn=limit_files)
    assert failed.returncode == 1 and "file too large" in failed.stderr
    assert site.files() == before


def test_a_folder_that_has_vanished_is_not_begun_anew_unasked(site):
    site.edit("one")
    site.backup()
    site.folder.rename(site.folder.with_name("unmounted"))

    refused = site.run()
    assert refused.returncode == 1 and "mount its disk" in refused.stderr
    assert not site.folder.exists()
    assert "Saved full backup" in site.backup("--full")


def test_keep_spares_the_last_copy_of_a_lost_blob(site):
    site.edit("precious")
    site.backup()
    site.database.sql("SET session_replication_role = replica; DELETE FROM blob_state")

    assert "--keep leaves" in site.backup("--full", "--keep", "1")
    assert site.blobs() == [b"precious"]


def test_no_variable_turns_a_backup_into_another_task(site):
    site.edit("one")
    variables = {"PGJSONB_VERIFY": "true", "PGJSONB_LIST": "true", "PGJSONB_REMOVE": "x"}
    assert "Saved full backup" in site.backup(env=variables)


def test_settings_with_storages_do_not_lead_to_the_private_database(site):
    site.edit("one")
    variables = {"PGJSONB_STORAGE": "catalog=dbname=catalog"}
    refused = run_command("backup", site.folder, env=variables)
    assert refused.returncode == 1 and "its own --dsn" in refused.stderr
    warned = site.run(env=variables)
    assert warned.returncode == 0 and "only the database of --dsn" in warned.stderr


def test_a_blob_with_a_record_of_another_class_is_kept(site, new_database, tmp_path):
    storage, upload = site.db.storage, tmp_path / "upload"
    upload.write_bytes(b"odd")
    meta = begin(storage, [])
    storage.storeBlob(storage.new_oid(), z64, record({}), str(upload), "", meta)
    finish(storage, meta)

    said = site.backup()
    assert site.blobs() == [b"odd"] and "its class is not ZODB.blob.Blob" in said
    run_command("export", tmp_path / "out" / "Data.fs", "--dsn", site.database.dsn, check=True)
    assert [path.read_bytes() for path in (tmp_path / "out").rglob("*.blob")] == [b"odd"]
    restored, blobs = new_database(), "SELECT zoid, tid, checksum FROM blob_state"
    run_command("restore", site.folder, "--dsn", restored.dsn, check=True)
    assert restored.sql(blobs) == site.database.sql(blobs)


def test_a_killed_run_is_harmless_and_a_second_at_once_is_refused(site):
    saved = site.edit("one")
    site.backup()
    site.edit("two")
    with site.database.connect(autocommit=False) as blocker:
        blocker.execute("LOCK TABLE object_history")  # the run stops at its first record
        command = [binary(), "backup", site.folder, "--dsn", site.database.dsn]
        with subprocess.Popen(command, env=environment()) as first:
            try:
                wait_until(lambda: list(site.folder.glob("unfinished/*.deltafs")))
                second = site.run()
                run_command("backup", site.folder, "--verify", check=True)
            finally:
                first.send_signal(signal.SIGKILL)
    assert second.returncode == 1 and "another backup is running" in second.stderr
    with site.recover() as copy:
        assert copy.lastTransaction() == saved

    assert "Saved increment" in site.backup()
    assert not (site.folder / "unfinished").exists()
    site.assert_recovers()


@pytest.mark.parametrize("left", [[".deltafs"], []], ids=["before the part", "before the manifest"])
def test_a_run_killed_between_its_renames_can_be_recovered_and_imported(site, new_database, left):
    first = site.edit("one")
    site.backup()
    before = site.files()
    second = site.edit("two")
    site.backup()
    (site.folder / "unfinished").mkdir()
    for path in [path for path in site.folder.iterdir() if path.suffix in [".json", *left]]:
        path.rename(site.folder / "unfinished" / path.name)
    (site.folder / "manifest.json").write_bytes(before["manifest.json"])

    output = str(site.folder.parent / "Data.fs")
    repozo.main(["--recover", "--with-verify", "-r", str(site.folder), "-o", output])
    with closing(FileStorage(output)) as copy:
        assert copy.lastTransaction() == (first if left else second)
    run_command("import", site.folder, "--dsn", new_database().dsn, check=True)

    assert "Nothing is new" in site.backup()
    site.assert_recovers()


def test_keep_waits_for_another_day_while_a_restore_reads(site):
    site.edit("one")
    site.backup()
    with open(site.folder / "read.lock") as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        assert "no old backup was removed" in site.backup("--full", "--keep", "1")
    assert len(site.chains()) == 2


@pytest.mark.parametrize("mode", ["free", "preserving"])
def test_a_role_that_may_only_read(new_site, mode):
    site = new_site("--history-mode", mode)
    dsn = make_conninfo(site.database.dsn, options="-c role=pg_read_all_data")
    site.edit("doomed")
    site.backup(dsn=dsn)
    with site.db.transaction() as connection:
        del connection.root()["doomed"]
    site.pack()
    site.edit("later")
    assert "Saved increment" in site.backup(dsn=dsn)
    site.assert_recovers()


def test_a_version_1_database(database, new_site):
    database.sql((Path(__file__).parents[1] / "operations" / "released" / "schema-1.sql").read_text("utf-8"))
    site = new_site()
    for version in "one", "two":
        site.edit(version)
        site.backup()
    site.assert_recovers()
    assert database.value("SELECT max(version) FROM pgjsonb_migration") == 1


@pytest.mark.long
def test_a_standby_continues_the_chain_until_a_lossy_failover(short_tmp_path, start_daemon, clients, tmp_path):
    with closing(Cluster(short_tmp_path / "primary")) as primary:
        primary.start()
        database = primary.database
        daemon = start_daemon(dsn=database.dsn)
        site = Site(database, clients.db(daemon), tmp_path / "backups")
        site.edit("one")
        site.backup()
        with closing(Cluster(short_tmp_path / "standby", standby_of=primary)) as standby:
            standby.start()
            copy = standby.database
            last = site.edit("two")
            wait_until(lambda: p64(copy.value("SELECT max(tid) FROM transaction_log")) == last)
            assert "Saved increment" in site.backup(dsn=copy.dsn)
            site.assert_recovers()

            assert copy.value("SELECT pg_promote()")
            site.edit("lost")
            site.backup()
            assert "lacks the last backup's commit" in site.backup(dsn=copy.dsn)
        site.db.close()
        daemon.stop()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--keep", "0"], "1 or more"),
        (["--list", "--full"], "each go alone"),
        (["--list"], "holds no backups"),
        (["--verify"], "holds no backups"),
        (["--remove", "x"], "holds no backups"),
    ],
)
def test_bad_input_is_named(tmp_path, flags, said):
    refused = run_command("backup", tmp_path / "none", *flags)
    assert refused.returncode == 1 and said in refused.stderr
    assert not (tmp_path / "none").exists()
