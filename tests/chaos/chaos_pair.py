"""A primary and its synchronous standby, which can leave, return and be promoted."""

import shutil
import time
from contextlib import closing, suppress

from harness.proxy import DatabaseProxy
from harness.waiting import wait_until

SETTINGS = [
    "synchronous_standby_names=*",
    "synchronous_commit=off",  # the daemon must not depend on the server's own setting
    "wal_keep_size=256MB",  # for a standby that was away
    # These keep recovery and base backups short.
    "max_wal_size=64MB",
    "wal_init_zero=off",
    "shared_buffers=32MB",
    "autovacuum_naptime=5s",
    "wal_retrieve_retry_interval=50ms",
]
WAITING = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
LOCK_HOLDERS = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted"
IN_STEP = "SELECT 1 FROM pg_stat_replication WHERE sync_state = 'sync' AND state = 'streaming'"
WRITE_WAL = "SET synchronous_commit = local; SELECT pg_logical_emit_message(true, 'chaos', '')"
# Seconds. If no commit has come to wait by then, the fault counts as a miss.
WAIT_FOR_A_COMMIT = 2
WAITS_TO_END = 3


class Pair:
    def __init__(self, stack, new_cluster):
        self._stack, self._new_cluster, self._proxies = stack, new_cluster, []
        self.failovers = []  # of each: when the standby left, and when it was promoted
        self._left = None
        self.primary = new_cluster("postgres0", *SETTINGS)
        self.primary.start()
        self._replication = self.new_proxy()
        self._add_standby()

    def new_proxy(self):
        """A proxy that leads to whichever server is the primary, as a load balancer would."""
        self._proxies.append(self._stack.enter_context(closing(DatabaseProxy(self.primary.database))))
        return self._proxies[-1]

    def _add_standby(self):
        name, source = f"postgres{len(self.failovers) + 1}", f"primary_conninfo={self._replication.dsn}"
        self.standby = self._new_cluster(name, *SETTINGS, source, standby_of=self.primary)
        self.standby_returns()

    def standby_leaves(self, how):
        self._left = time.monotonic()
        self._replication.refusing = True
        {"stall": self._replication.stall, "cut": self._replication.cut, "crash": self.standby.close}[how]()

    def standby_returns(self):
        self._left = None
        self._replication.refusing = False
        self._replication.resume()
        if not self.standby.running:
            self.standby.start()
        self._wait_for_standby()

    def restart_primary(self):
        """As after a crash: what was not in the WAL is lost."""
        self.primary.close()
        self.primary.start()
        if self._left is None:
            self._wait_for_standby()

    def _wait_for_standby(self):
        wait_until(lambda: self.primary.database.sql(IN_STEP), "the standby to catch up")
        # Waiting commits are released by the standby's next reply. Without new WAL, that may be ten seconds away.
        self.primary.database.sql(WRITE_WAL)

    def commit_waits(self):
        """Whether the holder of the commit lock comes to wait for the standby."""
        with self.primary.database.connect() as connection:
            return _soon(connection, f"SELECT 1 {WAITING} AND pid IN ({LOCK_HOLDERS})")

    def end_waits(self, function):
        """Call the SQL function on a few waiting backends in turn. Return whether there was one."""
        query = f"SELECT {function}(pid) {WAITING}"
        with self.primary.database.connect() as connection:
            for ended in range(WAITS_TO_END):
                if not _soon(connection, query):
                    return ended > 0
        return True

    def promote(self):
        """Kill the primary, promote the standby with what it has, and give that a standby of its own."""
        left = self._left or time.monotonic()
        self.primary.close()
        self._replication.refusing = True
        self._replication.cut()
        shutil.rmtree(self.primary.directory)
        self.primary = self.standby
        if not self.primary.running:
            self.primary.start()
        self.primary.database.sql("SELECT pg_promote(wait => false)")
        wait_until(lambda: not self.primary.database.value("SELECT pg_is_in_recovery()"), "the promotion")
        self.failovers.append((left, time.monotonic()))
        for proxy in self._proxies:
            proxy.target = "127.0.0.1", self.primary.port
        self._add_standby()


def _soon(connection, query):
    """Repeat the query until it gives a row, and return whether it did in time."""
    with suppress(TimeoutError):
        return bool(wait_until(lambda: connection.execute(query).fetchall(), timeout=WAIT_FOR_A_COMMIT))
    return False
