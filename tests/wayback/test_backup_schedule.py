"""`serve --backup-dir`: backups by themselves, and their age where operators look."""

import json
import math
import re
import urllib.request

import pytest
from ZODB.utils import u64, z64

from harness.daemons import run_command
from harness.records import commit, record
from harness.waiting import wait_until

pytestmark = pytest.mark.client("shim")


def metric(daemon, name):
    with urllib.request.urlopen(f"http://{daemon.http}/metrics") as reply:
        return float(re.search(rf'^pgjsonb_{name}{{storage="1"}} (\S+)', reply.read().decode(), re.M)[1])


def chains(folder):
    manifest = folder / "manifest.json"
    return json.loads(manifest.read_text())["chains"] or [] if manifest.exists() else []


def await_backup_of(folder, tid):
    def has_it():
        return any(int(chain["runs"][-1]["last_tid"]) == u64(tid) for chain in chains(folder))

    wait_until(has_it, "the backup")


@pytest.fixture
def serve(start_daemon, tmp_path):
    return lambda *flags: start_daemon("--http", "127.0.0.1:0", "--backup-dir", tmp_path / "backups", *flags)


def test_it_backs_up_by_itself_and_shows_the_age(serve, clients, tmp_path):
    daemon, folder = serve("--backup-every", "1s"), tmp_path / "backups"
    storage, tid = clients.storage(daemon), z64
    for n in range(2):
        tid = commit(storage, (z64, tid, record(n)))
        await_backup_of(folder, tid)

    assert [len(chain["runs"]) for chain in chains(folder)] == [2]
    assert metric(daemon, "backup_age_seconds") < 60 and metric(daemon, "backup_failures_total") == 0
    shown = run_command("status", "--http", daemon.http, check=True).stdout
    assert re.search(r"Last good backup +(now|.* ago)", shown)
    run_command("backup", folder, "--verify", check=True)


def test_old_full_backups_make_way(serve, clients, tmp_path):
    daemon = serve("--backup-every", "1s", "--backup-full-every", "1s", "--backup-keep", "1")
    storage, folder = clients.storage(daemon), tmp_path / "backups"
    await_backup_of(folder, commit(storage, (z64, z64, record(1))))
    [first] = {chain["runs"][0]["part"]["name"] for chain in chains(folder)[:1]}
    wait_until(lambda: not (folder / first).exists(), "the first backup to go")
    daemon.stop()
    run_command("backup", folder, "--verify", check=True)


def test_a_restart_goes_by_the_folder(serve, daemon, clients, database, tmp_path):
    first = commit(clients.storage(daemon), (z64, z64, record(1)))
    run_command("backup", tmp_path / "backups", "--dsn", database.dsn, check=True)
    commit(clients.storage(daemon), (z64, first, record(2)))

    hourly = serve()
    wait_until(lambda: metric(hourly, "backup_age_seconds") < 3600, "the age of the command's backup")
    hourly.stop()
    assert [len(chain["runs"]) for chain in chains(tmp_path / "backups")] == [1]


def test_a_failure_shows_and_the_site_goes_on(serve, daemon, clients, tmp_path):
    first = commit(clients.storage(daemon), (z64, z64, record(1)))
    (tmp_path / "backups").write_text("a file, where the folder should be")
    failing = serve("--backup-every", "1s")
    wait_until(lambda: metric(failing, "backup_failures_total"), "the failure")
    assert metric(failing, "backup_age_seconds") == math.inf and "backup failed" in failing.log
    assert "Backups fail" in run_command("status", "--http", failing.http, check=True).stdout

    second = commit(clients.storage(failing), (z64, first, record(2)))
    (tmp_path / "backups").unlink()
    await_backup_of(tmp_path / "backups", second)
    wait_until(lambda: "Backups fail" not in run_command("status", "--http", failing.http, check=True).stdout)


def test_each_storage_has_a_folder_of_its_own(serve, clients, new_database, tmp_path):
    daemon = serve("--backup-every", "1s", "--storage", f"..={new_database().dsn}")
    for name in "1", "..":
        tid = commit(clients.storage(daemon, storage=name), (z64, z64, record(name)))
        await_backup_of(tmp_path / "backups" / f"storage-{name}", tid)


def test_a_folder_in_a_config_file_starts_from_that_file(start_daemon, clients, tmp_path):
    config = tmp_path / "etc" / "daemon.toml"
    config.parent.mkdir()
    config.write_text('backup-dir = "backups"\nbackup-every = "1s"\n')
    storage = clients.storage(start_daemon("--config", config))
    await_backup_of(config.parent / "backups", commit(storage, (z64, z64, record(1))))


def test_a_schedule_without_a_folder_is_refused(database):
    refused = run_command("serve", "--dsn", database.dsn, "--listen", "127.0.0.1:0", env={"PGJSONB_BACKUP_EVERY": "1h"})
    assert refused.returncode != 0 and "--backup-dir" in refused.stderr
