"""Two daemons on a PostgreSQL with a synchronous standby, a proxy in every link, and what can go wrong there."""

import itertools
import random
import signal
import time
from collections import Counter
from concurrent.futures import Future
from contextlib import closing
from typing import NamedTuple

from chaos_bank import Bank, found
from chaos_blobs import LARGE, MIDDLE, S3_THRESHOLD, Clerk
from chaos_interrupts import Interrupter
from chaos_pack import Packer

from harness.proxy import Proxy, Trap
from harness.waiting import PATIENCE

POOL = 3
THREADS = 2  # of each client that moves money
TIMEOUT_MS = 1501
# What a commit's steps are known by, on each kind of link.
STEPS = {
    "client": {"load": b"load", "store": b"storea", "vote": b"vote", "finish": b"tpc_finish"},
    "database": {"lock": b"%d" % TIMEOUT_MS, "write": b'"balance"', "commit": b"COMMIT\0"},
}
ACTIONS = ["cut", "stall", "stall and cut", "kill the daemon", "kill PostgreSQL", "end the sessions"]
AT_ANY_TIME = ["kill the daemon", "stop the daemon", "freeze the daemon", "kill PostgreSQL", "end the sessions"]


class Statement(NamedTuple):
    """What one step of an upload is known by."""

    marker: bytes
    prepared: bool = False
    after: str | None = None  # the step that must come first, if tellers send this statement too


UPLOAD = {
    "record the keys": Statement(b"'uploading' FROM unnest", prepared=True),
    "start the COPY": Statement(b'copy "pgjsonb_blob_chunk"'),
    "send the chunks": Statement(MIDDLE),
    "recall the keys": Statement(b"'released' FROM unnest", prepared=True),
    "lock": Statement(STEPS["database"]["lock"], after="recall the keys"),
    "write the records": Statement(b'"filed"'),
    "attach the blob": Statement(b"INSERT INTO blob_state", prepared=True),
    "commit": Statement(STEPS["database"]["commit"], after="attach the blob"),
}
# One daemon keeps large blobs as chunks, and the other sends them to S3.
CHUNKS, S3 = 0, 1
COPY_STEPS = ["start the COPY", "send the chunks"]
WAIT_ENDINGS = [None, "cancel the waits", "end the waiting backends", "restart the primary"]

# A card is the name of a method of Site, and its arguments.
DECK = [
    *(
        ("in_a_commit", link, step, delivered, action)
        for link, steps in STEPS.items()
        for step, delivered, action in itertools.product(steps, [False, True], ACTIONS)
    ),
    *(("at_any_time", action) for action in 3 * AT_ANY_TIME),
    *(
        ("in_an_upload", side, step, delivered, "end the backend")
        for side, step, delivered in itertools.product([CHUNKS, S3], UPLOAD, [False, True])
        if side == CHUNKS or step not in COPY_STEPS
    ),
    *(("in_an_upload", side, "recall the keys", True, "kill PostgreSQL") for side in (CHUNKS, S3)),
    ("failover_in_an_upload", CHUNKS, "start the COPY"),
    ("failover_in_an_upload", S3, "record the keys"),
    *(("standby_away", ending, "the standby returns") for ending in 3 * WAIT_ENDINGS),
    *(("standby_away", ending, "promote the standby") for ending in WAIT_ENDINGS),
    *(("standby_away_from_one_shim", ending) for ending in ["cancel the waits", "restart the primary"]),
    ("at_any_time", "promote the standby"),
]

END_SESSIONS = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'pgjsonb-storaged'"
END_BACKEND = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE client_port = %s"


class Ambush:
    """A trap whose action runs on a proxy's thread, and whose result or failure comes back to the test's."""

    def __init__(self, statement, delivered, action):
        self._action, self._result = action, Future()
        self.trap = Trap(statement.marker, delivered, self._spring, prepared=statement.prepared)

    def _spring(self, link):
        try:
            self._result.set_result(self._action(link))
        except BaseException as failure:
            self._result.set_exception(failure)

    def result(self, place):
        assert self.trap.done.wait(PATIENCE), f"nobody came to {place}"
        return self._result.result()


class Site:
    """Each method that a card names makes one fault, and returns its name and whether it hit anything."""

    def __init__(self, stack, pair, s3, start_daemon, seed):
        self.pair, self.random = pair, random.Random(seed)
        self.drawn, self.hit, self.seconds = Counter(), Counter(), Counter()
        self.daemons, self.proxies = [], []
        for threshold in "never", str(S3_THRESHOLD):
            behind = pair.new_proxy()
            flags = ["--transaction-timeout", f"{TIMEOUT_MS}ms", "--blob-cache-size", str(4 * LARGE)]
            flags += [*s3.flags(), "--blob-threshold", threshold, "--s3-delete-after", "1s"]
            self.daemons.append(start_daemon(*flags, dsn=f"{behind.dsn} pool_max_conns={POOL}"))
            before = stack.enter_context(closing(Proxy(self.daemons[-1].address)))
            self.proxies.append({"client": before, "database": behind})
        self._start_workload(stack, seed)

    def _start_workload(self, stack, seed):
        found(self.daemons[0].address)
        self.bank = stack.enter_context(closing(Bank(seed)))
        one, other = (proxies["client"].address for proxies in self.proxies)
        self.clerks = []
        for side, addresses in (CHUNKS, (one, other)), (S3, (other, one)):
            kind = ["shim", "stock"][(side + seed + 1) % 2]
            clerk = Clerk(f"{kind}-clerk", kind, *addresses, self.daemons[side].directory, seed)
            self.clerks.append(stack.enter_context(closing(clerk)))
        # With a tiny cache, most reads reach a daemon.
        for address, another, cache_size in (one, other, 1 << 20), (other, one, 2000):
            self.bank.hire("stock", address, THREADS, cache_size=cache_size)
            self.bank.hire("shim", [address, another], THREADS, cache_size=cache_size)
            self.bank.hire("shim", address, THREADS, cache_size=cache_size)
        self.packer = stack.enter_context(closing(Packer(self.pair.new_proxy().dsn)))
        self.workers = [*self.bank.tellers, *self.clerks]
        self.interrupter = Interrupter(seed)
        for worker in self.workers:
            if worker.kind == "shim" or worker in self.clerks:  # every clerk reads with a shim
                worker.interrupter = self.interrupter

    def end_workload(self):
        for part in self.interrupter, self.packer, *self.clerks, self.bank:
            part.close()

    def suffer_only_interrupts(self, count):
        """Before the first fault, a lost link or any other error can only be an interrupt's doing."""
        for worker in self.workers:
            worker.calm = True
        self.interrupter.wait_for(count)
        self.bank.wait_for_work(each=1)
        for worker in self.workers:
            worker.calm = False

    def suffer(self, count):
        """The seed decides the faults and their order. What the clients are doing just then is chance."""
        deck = []
        for _ in range(count):
            deck = deck or self.random.sample(DECK, len(DECK))
            self.play(*deck.pop())
        self.bank.wait_for_work(each=2)

    def play(self, method, *arguments):
        began = time.monotonic()
        name, hit = getattr(self, method)(*arguments)
        for worker in self.workers:
            worker.await_slow_round()
        self.bank.wait_for_work(total=4)
        self.drawn[name] += 1
        self.hit[name] += bool(hit)
        self.seconds[name] += time.monotonic() - began

    def tally(self):
        rows = [f"{self.drawn[n]:5} {self.hit[n]:5} {self.seconds[n]:7.1f}  {n}" for n in sorted(self.drawn)]
        return "\n".join(["drawn   hit seconds", *rows])

    def pause(self):
        """A few stalls outlast the transaction timeout."""
        return TIMEOUT_MS / 1000 + 0.3 if self.random.random() < 0.05 else self.random.uniform(0.01, 0.2)

    def at_any_time(self, action):
        return action, self.strike(action, self.random.randrange(2), self.pause())

    def in_a_commit(self, link, step, delivered, action):
        side, pause = self.random.randrange(2), self.pause()
        ambush = Ambush(Statement(STEPS[link][step]), delivered, lambda at: self.strike(action, side, pause, at))
        self.proxies[side][link].trap = ambush.trap
        return action, ambush.result(f"the {step} step on a {link} link")

    def in_an_upload(self, side, step, delivered, action):
        hit = self.catch_upload(side, step, delivered, lambda link: self.strike(action, side, 0, link))
        return f"upload, at '{step}': {action}", hit

    def failover_in_an_upload(self, side, step):
        """The standby misses all of the upload from this step on, and is then promoted."""
        self.catch_upload(side, step, False, lambda _: self.pair.standby_leaves("stall"))
        time.sleep(0.3)  # for the upload to get as far as it can
        self.pair.promote()
        return f"upload, at '{step}': the standby leaves; promote the standby", True

    def standby_away(self, ending, sequel):
        """It hits if a commit was waiting for the standby."""
        self.pair.standby_leaves(self.random.choice(["stall", "cut", "crash"]))
        hit = self.pair.commit_waits()
        if ending:
            hit = self.strike(ending, 0, 0) and hit
            self.pair.commit_waits()  # the next commit, or a question about the last one
        time.sleep(self.pause())
        self.strike(sequel, 0, 0)
        return "; ".join(filter(None, ["the standby leaves", ending, sequel])), hit

    def standby_away_from_one_shim(self, ending):
        """The shim asks what became of its commit. Beside other writers, that question would only queue behind them."""
        shim = self.random.choice([teller for teller in self.bank.tellers if teller.kind == "shim"])
        others = [worker for worker in self.workers if worker is not shim]
        try:
            for worker in others:
                worker.on_duty.clear()
            with self.packer.packing:
                self.bank.wait_for_work(total=len(self.bank.tellers))  # the others end their rounds meanwhile
                name, hit = self.standby_away(ending, "promote the standby")
        finally:
            for worker in others:
                worker.on_duty.set()
        return f"{name} (one writer)", hit

    def catch_upload(self, side, step, delivered, action):
        """Have a clerk upload large blobs until the action has been done at this step."""
        proxy, statement = self.proxies[side]["database"], UPLOAD[step]
        ambush = Ambush(statement, delivered, action)
        if statement.after:
            proxy.trap = Ambush(UPLOAD[statement.after], False, lambda _: setattr(proxy, "trap", ambush.trap)).trap
        else:
            proxy.trap = ambush.trap
        self.clerks[side].large_blob_wanted = lambda: not ambush.trap.claim.locked()
        return ambush.result(f"the step '{step}' of an upload")

    def strike(self, action, side, pause, link=None):
        """Return whether it hit anything."""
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
            case "kill PostgreSQL" | "restart the primary":
                self.pair.restart_primary()
            case "end the sessions":
                ended = [self.pair.primary.database.sql(END_SESSIONS) for _ in range(POOL + 2)]
                return any(ended)
            case "end the backend":
                return (True,) in self.pair.primary.database.sql(END_BACKEND, link.port)
            case "cancel the waits":
                return self.pair.end_waits("pg_cancel_backend")
            case "end the waiting backends":
                return self.pair.end_waits("pg_terminate_backend")
            case "the standby returns":
                self.pair.standby_returns()
            case "promote the standby":
                self.pair.promote()
            case _:
                raise ValueError(f"no such fault: {action}")
        return True
