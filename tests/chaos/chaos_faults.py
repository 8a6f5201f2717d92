"""Two daemons on one PostgreSQL, a proxy in every link, and what can go wrong there."""

import itertools
import random
import signal
import time
from collections import Counter
from contextlib import closing

from chaos_bank import Bank, found

from harness.proxy import DatabaseProxy, Proxy, Trap
from harness.waiting import PATIENCE

POOL = 3
TIMEOUT_MS = 1501
# What a commit's steps are known by, on each kind of link.
STEPS = {
    "client": {"load": b"load", "store": b"storea", "vote": b"vote", "finish": b"tpc_finish"},
    "database": {"lock": b"%d" % TIMEOUT_MS, "write": b'"balance"', "commit": b"COMMIT\0"},
}
ACTIONS = ["cut", "stall", "stall and cut", "kill the daemon", "kill PostgreSQL", "end the sessions"]
TRAPS = [
    (link, step, delivered, action)
    for link, steps in STEPS.items()
    for step, delivered, action in itertools.product(steps, [False, True], ACTIONS)
]
AT_ANY_TIME = ["kill the daemon", "stop the daemon", "freeze the daemon", "kill PostgreSQL", "end the sessions"]

END_SESSIONS = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'pgjsonb-storaged'"


class Site:
    def __init__(self, stack, cluster, start_daemon, seed):
        self.cluster, self.random, self.faults = cluster, random.Random(seed), Counter()
        self.daemons, self.proxies = [], []
        for _ in range(2):
            behind = stack.enter_context(closing(DatabaseProxy(cluster.database)))
            dsn = f"{behind.dsn} pool_max_conns={POOL}"
            self.daemons.append(start_daemon("--transaction-timeout", f"{TIMEOUT_MS}ms", dsn=dsn))
            before = stack.enter_context(closing(Proxy(self.daemons[-1].address)))
            self.proxies.append({"client": before, "database": behind})
        found(self.daemons[0].address)
        self.bank = stack.enter_context(closing(Bank(seed)))
        one, other = (proxies["client"].address for proxies in self.proxies)
        # With a tiny cache, most reads reach a daemon.
        for address, another, cache_size in (one, other, 1 << 20), (other, one, 2000):
            self.bank.hire("stock", address, cache_size=cache_size)
            self.bank.hire("shim", [address, another], cache_size=cache_size)
            self.bank.hire("shim", address, cache_size=cache_size)

    def suffer(self, count):
        """The seed decides the faults and their order. What the tellers are doing just then is chance."""
        deck = []
        while self.faults.total() < count:
            deck = deck or self.random.sample(TRAPS + 3 * AT_ANY_TIME, len(TRAPS) + 3 * len(AT_ANY_TIME))
            fault, side = deck.pop(), self.random.randrange(2)
            # A few stalls outlast the transaction timeout.
            pause = TIMEOUT_MS / 1000 + 0.3 if self.random.random() < 0.05 else self.random.uniform(0.01, 0.2)
            if fault in AT_ANY_TIME:
                self.strike(fault, side, pause)
                self.faults[fault] += 1
            else:
                self.lay_trap(*fault, side, pause)
                self.faults[fault[-1]] += 1
            self.bank.wait_for_work(total=4)
        self.bank.wait_for_work(each=2)

    def lay_trap(self, link, step, delivered, action, side, pause):
        failures = []

        def spring(caught):
            try:
                self.strike(action, side, pause, caught)
            except BaseException as failure:
                failures.append(failure)

        trap = self.proxies[side][link].trap = Trap(STEPS[link][step], delivered, spring)
        assert trap.done.wait(PATIENCE), f"nobody came to the {step} step on a {link} link"
        assert not failures, failures

    def strike(self, action, side, pause, link=None):
        daemon = self.daemons[side]
        match action:
            case "cut":
                link.hang_up()
            case "stall":
                time.sleep(pause)
            case "stall and cut":
                time.sleep(pause)
                link.hang_up()
            case "kill the daemon":
                daemon.kill()
                if link is not None:
                    link.hang_up()
                daemon.start()
            case "stop the daemon":
                daemon.restart()
            case "freeze the daemon":
                daemon.process.send_signal(signal.SIGSTOP)
                time.sleep(pause)
                daemon.process.send_signal(signal.SIGCONT)
            case "kill PostgreSQL":
                self.cluster.close()
                self.cluster.start()
            case "end the sessions":
                for _ in range(POOL + 2):
                    self.cluster.database.sql(END_SESSIONS)
