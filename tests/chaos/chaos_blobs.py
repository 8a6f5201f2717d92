"""The workload's blobs: a clerk files one after another, and reads each back before it files the next."""

import random
import threading
from collections import Counter
from contextlib import closing
from dataclasses import dataclass

import transaction
from chaos_bank import append, new_list, open_db, read_list
from chaos_interrupts import BLOB_CALLS, Deadline
from chaos_worker import Worker
from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.POSException import ConflictError

import pgjsonb_client
from harness.waiting import PATIENCE

# A small blob goes in its row. A medium one goes to S3 if the daemon has this threshold.
# A large one is too large for a row: it goes to S3, or else to chunks.
S3_THRESHOLD = 1 << 16
SMALL, MEDIUM, LARGE = 2000, S3_THRESHOLD + 1, (4 << 20) + 1000
SIZE_NAMES = {SMALL: "small", MEDIUM: "medium", LARGE: "large"}
# A large blob has this in its middle, twice, since a proxy may read one of the two in halves.
MIDDLE = b"the middle of a large blob"


@dataclass
class Filing:
    name: str
    size: int
    outcome: str = "unknown"  # or "acknowledged", "refused" or "interrupted"
    read_back: bool = False
    damage: str | None = None

    def content(self):
        """No two chunks are alike, yet they compress, which keeps the WAL and the base backups small."""
        block = random.Random(self.name).randbytes(251)
        content = bytearray((block * (self.size // len(block) + 1))[: self.size])
        if self.size == LARGE:
            content[LARGE // 2 : LARGE // 2 + 2 * len(MIDDLE)] = 2 * MIDDLE
        return content

    def compare(self, blob):
        """Note what is wrong with the blob's bytes. An interrupt, or an error that Zope would retry, is passed on."""
        try:
            with blob.open() as file:
                content = file.read()
        except (Deadline, ConflictError, pgjsonb_client.ClientDisconnected):
            raise
        except Exception as error:
            self.damage = repr(error)
        else:
            if content != self.content():
                self.damage = f"it has {len(content)} bytes, which are not those that were stored"
        self.read_back = True


class Clerk(Worker):
    """Its folder holds the last blob of each size, and a list of all that were filed.

    It writes through one daemon, and reads back through the other with a second client,
    so that the bytes come from the database or the bucket and not from a cache.
    """

    calls = BLOB_CALLS

    def __init__(self, name, kind, address, other_address, directory, seed):
        super().__init__(name, kind)
        # A fault replaces this, to have an upload to strike at.
        self.large_blob_wanted = lambda: False
        self._directory, self._filings, self._stopping = directory, {}, threading.Event()
        self._random = random.Random(f"{seed} {name}")
        self._writer = self._open(kind, address, "writer")
        with self._writer.transaction() as connection:
            connection.root()[name] = PersistentMapping(filed=None, list=new_list(), blobs={})
        self._reader = self._open("shim", other_address, "reader")
        self.start()

    def _open(self, kind, address, role):
        return open_db(kind, address, blob_dir=str(self._directory / f"blobs-of-{role}"), blob_cache_size=8 * LARGE)

    def run(self):
        manager = transaction.TransactionManager()
        connection = self._writer.open(manager)
        while not self._stopping.wait(0.02 if self.large_blob_wanted() else 0.15):
            self.on_duty.wait()
            filing = Filing(f"{self.name}.{len(self._filings)}", self._next_size())
            filing.outcome = self.play_round(manager, connection, filing)
        self._writer.close()
        self._reader.close()

    def work(self, manager, connection, filing):
        manager.begin()
        folder = connection.root()[self.name]
        if self._has_read_back(folder["filed"]):
            self._filings[filing.name] = filing
            self.history.events.append(filing)
            self._file(filing, folder)
            manager.commit()

    def _next_size(self):
        if self.large_blob_wanted():
            return LARGE
        return self._random.choices([SMALL, MEDIUM, LARGE], weights=[70, 28, 2])[0]

    def _has_read_back(self, name):
        """False while the reader has not heard of that filing."""
        if name is None or self._filings[name].read_back:
            return True
        with self._reader.transaction() as connection:
            folder = connection.root().get(self.name)
            if folder is None or folder["filed"] != name:
                return False
            filing = self._filings[name]
            filing.compare(folder["blobs"][filing.size][1])
        return True

    def _file(self, filing, folder):
        """Half of the filings rewrite a blob. The others replace it, which leaves garbage for the pack."""
        blobs = folder["blobs"]
        rewrite = filing.size in blobs and self._random.random() < 0.5
        blob = blobs[filing.size][1] if rewrite else Blob()
        with blob.open("w") as file:
            file.write(filing.content())
        folder.update(filed=filing.name, blobs={**blobs, filing.size: (filing.name, blob)})
        append(folder["list"], filing.name)

    def read_whole(self, address):
        """With a new client, read the remaining blobs once more. Return the names of all that were filed."""
        with closing(self._open("shim", address, "checker")) as db, db.transaction() as connection:
            folder = connection.root()[self.name]
            for name, blob in folder["blobs"].values():
                self._filings[name].compare(blob)
            return read_list(folder["list"])

    def tally(self):
        return Counter(f"{SIZE_NAMES[filing.size]} {filing.outcome}" for filing in self.history.events)

    def close(self):
        self._stopping.set()
        self.join(3 * PATIENCE)
        assert not self.is_alive(), f"{self.name} hangs"
