"""`rollback`, as an operator uses it on a running site."""

import os
import re
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from BTrees.Length import Length
from BTrees.OOBTree import OOBTree
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.POSException import ConflictError
from ZODB.utils import p64, z64

from harness.daemons import binary, environment, run_command
from harness.records import begin, commit, finish, record
from harness.s3 import age_unused_keys
from harness.waiting import wait_until

SIZES = {"small": 100, "large": 5 << 20}


@pytest.fixture
def rollback(database):
    def rollback(to, *flags, **options):
        return run_command("rollback", "--dsn", database.dsn, "--to", to, *flags, **{"input": "", **options})

    return rollback


def edit(db, user, version):
    """Change a title and two blobs, and return the commit's tid as the flag takes it."""
    with db.transaction(f"made {version}") as connection:
        connection.transaction_manager.get().user = user
        page = connection.root().setdefault("page", PersistentMapping({name: Blob() for name in SIZES}))
        page["title"] = version
        connection.root()[version] = PersistentMapping()
        for name, size in SIZES.items():
            with page[name].open("w") as file:
                file.write(version.encode().ljust(size))
    return db.lastTransaction().hex()


def site(db):
    db.storage.ping()
    with db.transaction() as connection:
        page, contents = connection.root.page, set()
        for name, size in SIZES.items():
            with page[name].open() as file:
                data = file.read()
            assert len(data) == size
            contents.add(data.decode().strip())
        return page["title"], contents, set(connection.root()) - {"page"}


@pytest.mark.parametrize(("mode", "blobs"), [("free", "s3"), ("preserving", "postgres")])
def test_a_running_site_goes_back_and_forth(start_daemon, clients, database, s3, rollback, mode, blobs):
    db = clients.db(start_daemon("--history-mode", mode, *(s3.flags() if blobs == "s3" else [])))
    good = edit(db, "ann", "good")
    edit(db, "bob", "bad")

    done = rollback(good, "--yes", check=True)
    assert site(db) == ("good", {"good"}, {"good"})

    rollback(re.search(r"again with --to (\S+)", done.stdout)[1], "--yes", check=True)
    assert site(db) == ("bad", {"bad"}, {"good", "bad"})
    run_command("check", "--dsn", database.dsn, *(s3.flags() if blobs == "s3" else []), check=True)


@pytest.mark.client("shim")
def test_its_blobs_outlive_the_revisions_that_they_came_from(start_daemon, clients, database, s3, rollback):
    flags = [*s3.flags(), "--s3-delete-after", "1s"]
    db = clients.db(start_daemon(*flags))
    good = edit(db, "ann", "good")
    edit(db, "bob", "bad")
    rollback(good, "--yes", check=True)

    run_command("pack", "--dsn", database.dsn, "--days", "0", check=True)
    age_unused_keys(database)
    s3.assert_matches(database)
    assert site(clients.db(start_daemon(*flags))) == ("good", {"good"}, {"good"})


@pytest.mark.client("shim")
def test_it_shows_what_it_would_revert_and_asks(daemon, clients, rollback):
    db = clients.db(daemon)
    good = edit(db, "ann", "good")
    edit(db, "bob\x1b[2J", "bad")
    edit(db, "eve", "worse")

    shown = rollback(good, "--dry-run", env={"TZ": "Asia/Kolkata"}, check=True).stdout
    assert "+05:30" in shown and "reverts 2 transactions by 2 users, which changed 6 objects" in shown
    assert "made worse" in shown and "made good" not in shown and "\x1b" not in shown
    assert re.search(r"2  ZODB.blob.Blob", shown)
    for answer in "", "no\n":
        refused = rollback(good, input=answer, env={"PGJSONB_YES": "true"})
        assert refused.returncode == 1 and "nothing was changed" in refused.stderr
    assert site(db)[0] == "worse"

    rollback(good, input="yes\n", check=True)
    assert site(db)[0] == "good"
    assert "Nothing has been committed since" in rollback("0s", "--yes", check=True).stdout


@pytest.mark.client("shim")
def test_a_moment_that_is_gone_is_refused_with_one_that_works(daemon, clients, database, rollback):
    db = clients.db(daemon)
    gone = edit(db, "ann", "gone")
    edit(db, "ann", "good")
    run_command("pack", "--dsn", database.dsn, "--days", "0", check=True)
    edit(db, "bob", "bad")

    for to, complaint in ("2100-01-01 00:00", "future"), ("0x7000000000000000", "future"), ("3d", "reach back"):
        assert complaint in rollback(to, "--yes").stderr
    refused = rollback(gone, "--yes")
    assert refused.returncode == 1 and site(db)[0] == "bad"
    earliest = re.search(r"earliest moment that works is .* \(tid (\w+)\)", refused.stderr)[1]
    assert earliest in run_command("status", "--dsn", database.dsn, check=True).stdout
    rollback(earliest, "--yes", check=True)
    assert site(db)[0] == "good"


def test_it_is_atomic_beside_writers(daemon, clients, rollback):
    db, stop, commits = clients.db(daemon), threading.Event(), []
    with db.transaction() as connection:
        connection.root.accounts = [PersistentMapping(balance=0) for _ in range(20)]
    start = db.lastTransaction().hex()

    def move_money(_):
        while not stop.is_set():
            with suppress(ConflictError), db.transaction() as connection:
                accounts = connection.root.accounts
                assert sum(account["balance"] for account in accounts) == 0
                for sign in 1, -1:
                    accounts[os.urandom(1)[0] % 20]["balance"] += sign
                commits.append(1)

    with ThreadPoolExecutor(2) as pool:
        writers = pool.map(move_money, range(2))
        try:
            for _ in range(3):
                commits.clear()
                wait_until(lambda: len(commits) > 10, "the writers")
                tid = re.search(r"Committed (\w+),", rollback(start, "--yes", check=True).stdout)[1]
                db.storage.ping()
                then = db.open(at=p64(int(tid, 16)))
                assert [account["balance"] for account in then.root.accounts] == [0] * 20
                then.close()
        finally:
            stop.set()
        list(writers)


@pytest.mark.parametrize("cached", [False, True])
def test_a_writer_does_not_merge_with_it(daemon, clients, rollback, cached):
    """A merge would count and index an item whose folder is gone. The daemon merges what it has cached another way."""
    writer = clients.connection(daemon)
    root, manager = writer.root(), writer.transaction_manager

    def add(name):
        root["folder"][name] = root["index"][name] = 1
        root["count"].change(1)

    root.update(count=Length(), index=OOBTree({"first": 1}))
    manager.commit()
    good = writer.db().lastTransaction().hex()
    root["folder"] = OOBTree()
    add("reverted")
    manager.commit()
    add("late")
    rollback(good, "--yes", check=True)
    if cached:
        reader = clients.storage(daemon)
        for name in "count", "index", "folder":
            reader.load(root[name]._p_oid)

    with pytest.raises(ConflictError):
        manager.commit()
    manager.abort()
    assert (root["count"](), list(root["index"])) == (0, ["first"])
    root["count"].change(1)
    manager.commit()
    assert writer.db().history(root["count"]._p_oid, 2)[1]["pgjsonb_rollback"] is True


@pytest.mark.client("shim")
def test_a_zone_that_is_not_known_is_not_taken_for_utc(daemon, clients, rollback):
    edit(clients.db(daemon), "ann", "good")
    for zone in "CET-1", "Europe/Berln":
        assert f'TZ is "{zone}"' in rollback("2020-01-01 09:30", "--yes", env={"TZ": zone}).stderr
        assert "reach back" in rollback("2020-01-01 09:30+01:00", "--yes", env={"TZ": zone}).stderr
    assert "reach back" in rollback("2020-01-01 09:30", "--yes", env={"TZ": "UTC"}).stderr


@pytest.mark.client("shim")
def test_a_closed_terminal_or_pipe_does_not_hold_pack_back(daemon, clients, database):
    db = clients.db(daemon)
    good = edit(db, "ann", "good")
    edit(db, "bob", "bad")
    asking = ["rollback", "--to", good]

    def start(*args):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        return subprocess.Popen([binary(), *args, "--dsn", database.dsn], env=environment(), **pipes)

    with start(*asking) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN else signal.SIGHUP)
        assert process.wait() == 1
    for args in [*asking, "--dry-run"], ["object", "list", "/", "--at", good], ["object", "deleted"]:
        with start(*args) as process:
            process.stdout.close()
    assert database.value("SELECT count(*) FROM pgjsonb_lease") == 0


@pytest.mark.client("shim")
def test_a_database_that_only_reads_is_refused_before_the_question(daemon, clients, database, rollback):
    db = clients.db(daemon)
    good = edit(db, "ann", "good")
    edit(db, "bob", "bad")
    database.sql(f"ALTER DATABASE {database.name} SET default_transaction_read_only = on")

    refused = rollback(good)
    assert "connect to the primary" in refused.stderr and not refused.stdout
    assert "reverts 1 transaction" in rollback(good, "--dry-run", check=True).stdout


@pytest.mark.long
@pytest.mark.timeout(1200)
@pytest.mark.client("shim")
def test_many_objects_go_back(daemon, clients, database, rollback):
    """With ROLLBACK_OBJECTS=1000000 it takes several minutes."""
    count, storage = int(os.environ.get("ROLLBACK_OBJECTS", "100000")), clients.storage(daemon)
    good = commit(storage, (z64, z64, record({"n": 0})))
    database.sql(
        "INSERT INTO object_state (zoid, tid, state_size, creates_object, class_mod, class_name, state, layout, refs) "
        "SELECT n, tid, state_size, true, class_mod, class_name, state, layout, refs "
        "FROM generate_series(1, %s) AS n, object_state",
        count,
    )
    finish(storage, begin(storage, ((p64(n), good, record({"n": n})) for n in range(1, count + 1))))

    assert f"with {count:,} objects" in rollback(good.hex(), "--yes", timeout=1000, check=True).stdout
    assert database.value("""SELECT count(*) FROM object_state WHERE state = '{"n": 0}'""") == count + 1
    storage.ping()
    assert storage.load(p64(count))[0] == record({"n": 0})
