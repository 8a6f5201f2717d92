"""The four subcommands on one database, and what must be true after them."""

import json
import re
import subprocess
from contextlib import contextmanager

from transfer_files import Site, blob_digest, digest, newest
from ZODB.POSException import POSKeyError
from ZODB.scripts import fstest
from ZODB.utils import load_current, p64, u64

from harness.daemons import binary, environment, run_command
from harness.waiting import PATIENCE, wait_until

PRESERVING = "--history-mode", "preserving"
FREE = "--history-mode", "free"
SUMMARY = re.compile(r"Imported (\d+) transactions?, (\d+) records? and (\d+) blobs?")
CRASH = re.compile(r"^(panic: |fatal error: |WARNING: DATA RACE)", re.MULTILINE)


class Background:
    """A subcommand that is running."""

    def __init__(self, process, log_path):
        self.process = process
        self._log_path = log_path

    @property
    def log(self):
        return self._log_path.read_text(errors="replace")

    def wait_for(self, condition, what):
        def met():
            assert self.process.poll() is None, f"it exited with status {self.process.returncode}:\n{self.log}"
            return condition()

        wait_until(met, what)

    def wait_following(self):
        self.wait_for(lambda: "msg=following" in self.log, "the import to catch up")

    def expect_exit(self, status):
        assert self.process.wait(PATIENCE) == status, self.log


class Target:
    """A database, as the command line reaches it."""

    def __init__(self, database, directory):
        directory.mkdir()
        self.database = database
        self.directory = directory
        self.flags = ["--dsn", database.dsn, "--data-dir", directory / "data"]

    def run(self, status, *args):
        done = run_command(*args, *self.flags, timeout=10 * PATIENCE)
        assert done.returncode == status and not CRASH.search(done.stderr), done.stdout + done.stderr
        return done

    def succeed(self, *args):
        return self.run(0, *args).stdout

    def refuse(self, *args):
        return self.run(1, *args).stderr

    def load(self, source, *flags):
        """Import. Return the numbers of transactions, records and blobs."""
        return tuple(map(int, SUMMARY.search(self.succeed("import", source, *flags)).groups()))

    def export(self, *flags):
        out = Site.at(self.directory / f"export-{len(list(self.directory.glob('export-*')))}")
        self.succeed("export", out, *flags)
        if "--python2" not in flags:
            fstest.check(str(out.path))
        return out

    def check(self, status=0):
        report = json.loads(self.run(status, "check", "--json").stdout)
        assert report["damage"] == sum(finding["damage"] for finding in report["findings"])
        return report

    @contextmanager
    def spawn(self, *args):
        """Whatever still runs at the end is killed."""
        log_path = self.directory / "background.log"
        command = [binary(), *args, *self.flags]
        with log_path.open("wb") as log, subprocess.Popen(command, env=environment(), stdout=log, stderr=log) as child:
            background = Background(child, log_path)
            try:
                yield background
            finally:
                child.kill()
        assert not CRASH.search(background.log), background.log

    def plant(self, statement):
        """Change rows behind the product's back."""
        with self.database.connect() as connection:
            assert connection.execute(statement.encode()).rowcount > 0, "the statement changed nothing"

    @contextmanager
    def planted(self, table, assignment, rows):
        """Update some rows, or with no assignment delete them, for a while."""
        self.database.sql(f"CREATE TABLE saved AS SELECT * FROM {table}")
        self.plant((f"UPDATE {table} SET {assignment}" if assignment else f"DELETE FROM {table}") + f" WHERE {rows}")
        try:
            yield
        finally:
            self.plant(f"DELETE FROM {table}; INSERT INTO {table} SELECT * FROM saved; DROP TABLE saved")

    def tids(self):
        if not self.database.value("SELECT to_regclass('transaction_log')"):
            return []
        return [p64(tid) for (tid,) in self.database.sql("SELECT tid FROM transaction_log ORDER BY tid")]

    def indexes(self):
        return set(self.database.sql("SELECT indexdef FROM pg_indexes WHERE tablename = 'object_state'"))

    def assert_holds(self, site):
        """The whole history of the site, and no more."""
        assert self.export().history() == site.history()

    def assert_holds_newest(self, site):
        assert newest(self.export().history()) == newest(site.history())


def assert_loads_newest(storage, history):
    """Each object loads as the history leaves it, or not at all."""
    found = {}
    for oid in {oid for each in history for oid in each.revisions}:
        try:
            data, tid = load_current(storage, oid)
        except POSKeyError:
            continue
        found[oid] = tid, digest(data), blob_digest(data, oid, tid, storage.loadBlob)
    assert found == newest(history)


def ids_in(text):
    """The oids and tids that a message names."""
    return {int(number, 16) for number in re.findall(r"0x[0-9a-f]+", text)}


def first_blob(history):
    return next((oid, r.tid) for each in history for oid, r in each.revisions.items() if r.blob)


def highest_oid(history):
    return max(u64(oid) for each in history for oid in each.revisions)
