"""The ways to start a pack, and their options."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from pack_steps import counts, litter, pack_command, revisions, stored
from ZODB.POSException import ReadOnlyError

from harness.daemons import run_command
from harness.waiting import PATIENCE, wait_until


def test_a_client_packs(start_daemon, mode, clients, database):
    db = clients.db(start_daemon("--history-mode", mode))
    live, garbage = litter(db)
    db.pack(days=1)
    assert stored(database) == live | garbage
    db.pack(time.time())  # as Zope's control panel does
    assert stored(database) == live
    assert len(revisions(database)) == len(live)
    assert database.value("SELECT count(*) FROM blob_state") == 0


@pytest.mark.client("stock")
def test_zeopack(daemon, clients, database):
    live, _ = litter(clients.db(daemon))
    command = [sys.executable, "-c", "from ZEO.scripts.zeopack import main; main()", "-d", "0", daemon.endpoint]
    subprocess.run(command, check=True, timeout=PATIENCE)
    assert stored(database) == live


def test_a_read_only_daemon_does_not_pack(daemon, start_daemon, clients, database):
    live, garbage = litter(clients.db(daemon))
    with pytest.raises(ReadOnlyError):
        clients.storage(start_daemon("--read-only"), read_only=True).pack(time.time())
    assert stored(database) == live | garbage


@pytest.mark.client("stock")
def test_the_summary_counts_what_goes_and_a_dry_run_foretells_it(start_daemon, mode, clients, database):
    db = clients.db(start_daemon("--history-mode", mode))
    live, _ = litter(db)
    before = revisions(database)
    sizes = "SELECT (SELECT sum(state_size) FROM object_state) + coalesce(sum(state_size), 0) FROM object_history"
    size = database.value(sizes)
    facts = "SELECT d.pack_tid, p::text, (SELECT count(*) FROM pgjsonb_garbage) FROM pgjsonb_database d, pgjsonb_pack p"
    facts_before = database.sql(facts)

    dry = pack_command(database, "--days", "0", "--dry-run")
    assert dry.startswith("Would remove")
    assert (revisions(database), database.sql(facts)) == (before, facts_before)

    real = pack_command(database, "--days", "0")
    assert real.startswith("Removed")
    assert counts(real) == counts(dry) == (2, 2, 1, size - database.value(sizes) + 1000)
    assert stored(database) == live
    assert counts(pack_command(database, "--days", "0")) == (0, 0, 0, 0)


@pytest.mark.parametrize("flags", [(), ("--days", "0.5")])
@pytest.mark.client("stock")
def test_what_is_younger_than_the_days_stays(daemon, clients, database, flags):
    litter(clients.db(daemon))
    before = revisions(database)
    assert counts(pack_command(database, *flags)) == (0, 0, 0, 0)
    assert revisions(database) == before


@pytest.mark.parametrize("days", ["-1", "NaN", "soon"])
def test_bad_days_are_refused(database, days):
    result = run_command("pack", f"--days={days}", "--dsn", database.dsn)
    assert result.returncode != 0 and "--days" in result.stderr


@pytest.mark.client("stock")
def test_no_gc_holds_for_one_pack(daemon, clients, database):
    live, garbage = litter(clients.db(daemon))
    assert counts(pack_command(database, "--days", "0", "--no-gc"))[:3] == (0, 2, 0)
    assert stored(database) == live | garbage
    pack_command(database, "--days", "0")
    assert stored(database) == live


def test_gc_off_binds_clients_and_commands(daemon, clients, database):
    db = clients.db(daemon)
    live, garbage = litter(db)
    assert "is off" in pack_command(database, "gc", "off")
    assert "is off" in pack_command(database, "gc")
    db.pack()
    assert "turned off" in pack_command(database, "--days", "0")
    assert stored(database) == live | garbage
    assert len(revisions(database)) == len(live | garbage)
    assert "is on" in pack_command(database, "gc", "on")
    db.pack()
    assert stored(database) == live


@pytest.mark.client("stock")
def test_the_schedule_packs_again_and_again(start_daemon, clients, database):
    db = clients.db(start_daemon("--pack-every", "1s", "--pack-days", "0"))
    for _ in range(2):
        live, _ = litter(db)
        wait_until(lambda live=live: stored(database) == live, "a scheduled pack")


@pytest.mark.client("stock")
def test_the_schedule_keeps_its_days(start_daemon, clients, database):
    daemon = start_daemon()
    litter(clients.db(daemon))
    before = revisions(database)
    scheduled = start_daemon("--pack-every", "1s", "--pack-days", "1")
    wait_until(lambda: "msg=packed" in scheduled.log, "a scheduled pack")
    assert revisions(database) == before


def test_one_pack_at_a_time(daemon, start_daemon, clients, database):
    db = clients.db(daemon)
    live, _ = litter(db)
    others = [clients.storage(daemon), clients.storage(start_daemon())]
    waiting = "SELECT count(*) FROM pg_locks WHERE NOT granted AND relation = 'pgjsonb_garbage'::regclass"
    with ThreadPoolExecutor(1) as pool, database.connect(autocommit=False) as obstacle:
        obstacle.execute("LOCK pgjsonb_garbage IN SHARE MODE")
        first = pool.submit(db.pack)
        wait_until(lambda: database.value(waiting), "the first pack to be under way")
        for storage in others:
            with pytest.raises(Exception, match="already being packed"):
                storage.pack(time.time())
        result = run_command("pack", "--dsn", database.dsn)
        assert result.returncode != 0 and "already being packed" in result.stderr
        obstacle.rollback()
        first.result(PATIENCE)
    assert stored(database) == live


@pytest.mark.client("shim")
def test_a_pack_that_removes_nothing_says_what_it_keeps(daemon, clients, database):
    clients.db(daemon)
    assert "is kept: see --days" in run_command("pack", "--dsn", database.dsn).stdout
