"""A user's trigger runs in the daemon's session, and can change its settings."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from harness.servers import Cluster
from harness.waiting import PATIENCE, wait_until

pytestmark = pytest.mark.client("stock")

HASTY_TRIGGER = """
CREATE FUNCTION hasty() RETURNS trigger LANGUAGE plpgsql
    AS 'BEGIN SET LOCAL synchronous_commit = off; RETURN NULL; END';
CREATE TRIGGER hasty AFTER INSERT ON transaction_log EXECUTE FUNCTION hasty()"""
WAITING = "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"


@pytest.fixture
def cluster(short_tmp_path):
    with closing(Cluster(short_tmp_path / "primary", "fsync=off")) as cluster:
        cluster.start()
        yield cluster


def test_a_trigger_cannot_spare_a_commit_its_wait_for_the_standby(cluster, start_daemon, clients):
    database = cluster.database
    db = clients.db(start_daemon(dsn=database.dsn))
    database.sql(HASTY_TRIGGER)

    def expect_standbys(names):
        database.sql(f"ALTER SYSTEM SET synchronous_standby_names = '{names}'")
        database.sql("SELECT pg_reload_conf()")
        wait_until(lambda: database.value("SHOW synchronous_standby_names") == names)
        database.sql("CHECKPOINT")  # it is the checkpointer that tells the other processes

    def commit():
        with db.transaction() as connection:
            connection.root.written = True

    expect_standbys("away")
    with ThreadPoolExecutor() as pool:
        committing = pool.submit(commit)
        try:
            wait_until(lambda: committing.done() or database.value(WAITING))
            assert not committing.done()
        finally:
            expect_standbys("")
        committing.result(PATIENCE)
