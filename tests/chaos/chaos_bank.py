"""The workload: tellers move money between accounts, and each notes what it saw and what it was told."""

import itertools
import math
import random
import time
from dataclasses import dataclass, field

import transaction
import ZODB
from BTrees.Length import Length
from chaos_worker import Worker
from persistent.mapping import PersistentMapping

from harness.clients import CLIENT_KINDS
from harness.waiting import PATIENCE, wait_until

ACCOUNTS = 12
PAGE = 20  # entries of a list in one object


@dataclass
class Transfer:
    name: str
    source: int
    target: int
    amount: int
    outcome: str = "unknown"  # or "acknowledged", "refused" or "interrupted"
    began: float = field(default_factory=time.monotonic, repr=False)
    ended: float = field(default=math.inf, repr=False)


@dataclass(frozen=True)
class Sight:
    """All that one transaction read."""

    balances: tuple
    lengths: tuple
    last_entries: tuple
    counter: int
    began: float = 0


def open_db(kind, addresses, **options):
    if kind == "stock":
        options["disconnect_poll"] = 0.05
    return ZODB.DB(CLIENT_KINDS[kind].storage_class(addresses, wait_timeout=PATIENCE, **options))


def found(address):
    """An account and its list are separate objects, so that half a commit would show."""
    db = open_db("shim", address)
    with db.transaction() as connection:
        root = connection.root
        root.accounts = [PersistentMapping(balance=0) for _ in range(ACCOUNTS)]
        root.lists = [new_list() for _ in range(ACCOUNTS)]
        root.counter = Length()
    db.close()


def new_list():
    return PersistentMapping(length=0, entries=(), older=None)


def append(head, entry):
    if len(head["entries"]) == PAGE:
        head.update(older=PersistentMapping(head), entries=())
    head.update(length=head["length"] + 1, entries=(*head["entries"], entry))


def read_list(page):
    pages = []
    while page is not None:
        pages.append(page["entries"])
        page = page["older"]
    return [entry for entries in reversed(pages) for entry in entries]


def look(root, began=0):
    return Sight(
        tuple(account["balance"] for account in root.accounts),
        tuple(head["length"] for head in root.lists),
        tuple(head["entries"][-1] if head["entries"] else None for head in root.lists),
        root.counter(),
        began,
    )


def read_whole(address, **options):
    """The lists, and a last sight, from a new client."""
    db = open_db("shim", address, **options)
    with db.transaction() as connection:
        lists = [read_list(head) for head in connection.root.lists]
        sight = look(connection.root)
    db.close()
    return lists, sight


class Teller(Worker):
    def __init__(self, name, kind, db, seed, reads_only):
        super().__init__(name, kind, client=db)
        self.rounds, self.stopping, self._db, self._reads_only = 0, False, db, reads_only
        self._random = random.Random(f"{seed} {name}")
        self.start()

    def run(self):
        manager = transaction.TransactionManager()
        connection = self._db.open(manager)
        for number in itertools.takewhile(lambda _: not self.stopping, itertools.count()):
            self.on_duty.wait()
            transfer = Transfer(f"{self.name}.{number}", *self._random.sample(range(ACCOUNTS), 2), 1 + number % 97)
            transfer.outcome = self.play_round(manager, connection, transfer)
            if transfer.outcome != "interrupted":  # such a commit goes on without its caller
                transfer.ended = time.monotonic()
            if transfer.outcome == "acknowledged":
                self.rounds += 1
                time.sleep(self._random.uniform(0, 0.2))  # or the fastest teller would win every conflict
            time.sleep(self._random.uniform(0, 0.1))  # or retries would take all of the processor

    def work(self, manager, connection, transfer):
        manager.begin()
        if self._random.random() < 0.2:
            connection.cacheMinimize()
        self.history.events.append(look(connection.root, transfer.began))
        if not self._reads_only:
            self.history.events.append(transfer)
            self._make(transfer, connection.root)
            manager.commit()

    @staticmethod
    def _make(transfer, root):
        for account, sign in (transfer.source, -1), (transfer.target, 1):
            root.accounts[account]["balance"] += sign * transfer.amount
            append(root.lists[account], transfer.name)
        root.counter.change(1)


class Bank:
    def __init__(self, seed=0):
        self.tellers, self.dbs, self._seed = [], [], seed

    def hire(self, kind, addresses, threads=1, **options):
        """Open one client, with a teller in each of its threads."""
        db = open_db(kind, addresses, **options)
        self.dbs.append(db)
        for _ in range(threads):
            self.tellers.append(Teller(f"{kind}{len(self.tellers)}", kind, db, self._seed, options.get("read_only")))

    def wait_for_work(self, each=0, total=0):
        """Return when every teller has done so many more rounds, and all together so many."""
        before = [teller.rounds for teller in self.tellers]

        def done():
            more = [teller.rounds - rounds for teller, rounds in zip(self.tellers, before, strict=True)]
            return min(more) >= each and sum(more) >= total

        try:
            wait_until(done, "the tellers to go on")
        except TimeoutError:
            print([(teller.name, teller.rounds, teller.last_error) for teller in self.tellers])
            raise

    def close(self):
        for teller in self.tellers:
            teller.stopping = True
        for teller in self.tellers:
            teller.join(3 * PATIENCE)
            assert not teller.is_alive(), f"{teller.name} hangs"
        while self.dbs:
            self.dbs.pop().close()

    @property
    def histories(self):
        return [teller.history for teller in self.tellers]
