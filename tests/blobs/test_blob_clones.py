"""Physical copies of a database on its S3 prefix: clones, standbys and failovers."""

import subprocess
from contextlib import ExitStack, closing

import pytest
from blob_steps import assert_holds, used_keys, write

from harness.daemons import run_command
from harness.servers import Cluster, PgBouncer, program
from harness.waiting import wait_until

pytestmark = [pytest.mark.long, pytest.mark.client("stock")]

HASTY = "--retention", "1s", "--s3-delete-after", "1s"
WARNING = "deleting nothing from S3"


@pytest.fixture
def new_cluster(short_tmp_path):
    """Name it before the daemons' fixtures, so that the servers outlast them."""
    with ExitStack() as stack:

        def new(name, **options):
            return stack.enter_context(closing(Cluster(short_tmp_path / name, "fsync=off", **options)))

        yield new


@pytest.fixture
def pair(new_cluster):
    primary = new_cluster("primary")
    standby = new_cluster("standby", standby_of=primary)
    primary.start()
    standby.start()
    return primary, standby


def base_backup(of, cluster):
    """Replace a new cluster's files. They keep its owner, who may not be us."""
    owner = cluster.directory.stat()
    account = {"cwd": cluster.directory, "check": True, "user": owner.st_uid}
    subprocess.run(["find", ".", "-mindepth", "1", "-delete"], **account)
    subprocess.run([program("pg_basebackup"), "-d", of.database.dsn, "-D", ".", "-c", "fast", "-N"], **account)
    cluster.start()
    return cluster


def promote(standby, primary):
    written = primary.database.value("SELECT pg_current_wal_lsn()::text")
    wait_until(lambda: standby.database.value("SELECT pg_last_wal_replay_lsn() >= %s::pg_lsn", written))
    assert standby.database.value("SELECT pg_promote()")


def both(first, second):
    return f"host=127.0.0.1,127.0.0.1 port={first.port},{second.port} user=postgres"


def replace_the_blob(clients, daemon, database):
    """Return the key of the old one, once it is unused."""
    (key,) = used_keys(database)
    write(clients.db(daemon), file=b"changed")
    wait_until(lambda: key not in used_keys(database), "the old revision to be pruned")
    return key


def assert_nothing_is_deleted(s3, rounds):
    """Each round of each daemon's cleanup reads the marker. A takeover holds deletion back for five."""
    before = len(s3.requests("GET", "owner.json"))
    wait_until(lambda: len(s3.requests("GET", "owner.json")) >= before + rounds)
    assert s3.requests("DELETE") == []


def test_a_fresh_clone_deletes_nothing_and_both_warn(new_cluster, start_s3_daemon, s3, clients, tmp_path):
    primary = new_cluster("primary")
    primary.start()
    production = start_s3_daemon(*HASTY, dsn=primary.database.dsn)
    write(clients.db(production), file=b"production")
    clone = base_backup(primary, new_cluster("clone"))

    staging = start_s3_daemon(*HASTY, dsn=clone.database.dsn)
    assert WARNING in staging.log
    replace_the_blob(clients, staging, clone.database)
    wait_until(lambda: WARNING in production.log, "production's warning")
    assert_nothing_is_deleted(s3, rounds=14)
    assert_holds(clients.db(production), file=b"production")

    staging.stop()
    claim = run_command("blobs", "claim", "--dsn", primary.database.dsn, "--data-dir", tmp_path / "claim", *s3.flags())
    assert claim.returncode == 0, claim.stderr
    key = replace_the_blob(clients, production, primary.database)
    wait_until(lambda: key not in s3.keys(), "production to delete again")


def test_a_promoted_standby_deletes_nothing_while_production_has_no_daemon(pair, start_s3_daemon, s3, clients):
    primary, standby = pair
    production = start_s3_daemon(*HASTY, dsn=primary.database.dsn)
    write(clients.db(production), file=b"production")
    production.stop()
    promote(standby, primary)

    drill = start_s3_daemon(*HASTY, dsn=standby.database.dsn)
    assert WARNING in drill.log
    replace_the_blob(clients, drill, standby.database)
    assert_nothing_is_deleted(s3, rounds=7)


@pytest.mark.parametrize("listed_first", ["primary", "standby"])
def test_two_primaries_in_productions_dsn_delete_nothing(listed_first, pair, start_s3_daemon, s3, clients):
    primary, standby = pair
    dsn = both(primary, standby) if listed_first == "primary" else both(standby, primary)
    production = start_s3_daemon(*HASTY, dsn=dsn)
    write(clients.db(production), file=b"production")
    promote(standby, primary)

    drill = start_s3_daemon(*HASTY, dsn=both(standby, primary))
    replace_the_blob(clients, drill, standby.database)
    wait_until(lambda: WARNING in production.log and WARNING in drill.log, "both warnings")
    assert_nothing_is_deleted(s3, rounds=14)


def test_deletion_goes_on_after_a_failover_and_after_a_restart(pair, start_s3_daemon, s3, clients):
    primary, standby = pair
    daemon = start_s3_daemon(*HASTY, dsn=both(primary, standby))
    write(clients.db(daemon), file=b"production")
    promote(standby, primary)
    primary.close()
    key = replace_the_blob(clients, daemon, standby.database)
    wait_until(lambda: key not in s3.keys(), "a deletion after the failover")
    assert WARNING not in daemon.log

    daemon.stop()
    standby.close()
    standby.start()
    daemon = start_s3_daemon(*HASTY, dsn=both(primary, standby))
    key = replace_the_blob(clients, daemon, standby.database)
    wait_until(lambda: key not in s3.keys(), "a deletion after the restart")
    assert WARNING not in daemon.log


def test_a_clone_behind_productions_pooler_deletes_nothing(new_cluster, start_s3_daemon, s3, clients, short_tmp_path):
    primary, clone = new_cluster("primary"), new_cluster("clone")
    primary.start()
    with closing(PgBouncer(short_tmp_path / "pooler", primary, "session")) as pooler:
        ini = pooler.directory / "pgbouncer.ini"
        ini.write_text(ini.read_text().replace("[pgbouncer]", f"staging = {clone.database.dsn}\n[pgbouncer]"))
        pooler.start()
        production = start_s3_daemon(*HASTY, dsn=pooler.database.dsn)
        write(clients.db(production), file=b"production")
        production.stop()
        base_backup(primary, clone)

        staging = start_s3_daemon(*HASTY, dsn=f"{pooler.database.dsn} dbname=staging")
        assert WARNING in staging.log
        replace_the_blob(clients, staging, clone.database)
        assert_nothing_is_deleted(s3, rounds=7)
        staging.stop()


def test_daemons_start_and_serve_blobs_while_the_standby_is_away(new_cluster, start_s3_daemon, s3, clients):
    primary = new_cluster("primary")
    primary.start()

    def require_standby(name):
        primary.database.sql(f"ALTER SYSTEM SET synchronous_standby_names = '{name}'")
        primary.database.sql("SELECT pg_reload_conf()")
        wait_until(lambda: primary.database.value("SHOW synchronous_standby_names") == name)

    first = start_s3_daemon(*HASTY, dsn=primary.database.dsn)
    write(clients.db(first), file=b"production")
    first.stop()
    start_s3_daemon("--s3-prefix", "other").stop()
    require_standby("away")

    first.start()
    second = start_s3_daemon(*HASTY, dsn=primary.database.dsn)  # it waits for the first one's lock
    for daemon in first, second:
        assert "synchronous standby is away" in daemon.log
        assert_holds(clients.db(daemon), file=b"production")
    with pytest.raises(RuntimeError, match="belongs to another database"):
        start_s3_daemon("--s3-prefix", "other", dsn=primary.database.dsn)

    require_standby("")
    key = replace_the_blob(clients, second, primary.database)
    wait_until(lambda: key not in s3.keys(), "deletion to go on")
    assert WARNING not in first.log + second.log


def test_a_claim_with_the_wrong_prefix_says_so(start_s3_daemon, new_database, s3, tmp_path):
    catalog = new_database()
    start_s3_daemon("--storage", f"catalog={catalog.dsn}")

    def claim(prefix):
        return run_command("blobs", "claim", "--dsn", catalog.dsn, "--data-dir", tmp_path / "claim", *s3.flags(prefix))

    assert "a storage not named 1" in claim("site").stderr
    assert "no database owned this prefix" in claim("").stderr
    right = claim("site/catalog")
    assert right.returncode == 0 and "prefix" not in right.stderr
