"""An exception at every line of the shim in turn, beside a second thread that loads and commits."""

import gc
import os
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from BTrees.Length import Length
from transaction import TransactionManager
from ZODB.blob import Blob
from ZODB.Connection import TransactionMetaData

import pgjsonb_client
from harness.clients import CLIENT_KINDS
from harness.waiting import PATIENCE, wait_until

SHIM = os.path.dirname(pgjsonb_client.__file__)
SEED = int(os.environ.get("PGJSONB_TEST_SEED", "1"))
KINDS = KeyboardInterrupt, TimeoutError, RuntimeError
BLOB_SIZE = 110_000  # more than one chunk, and more than one read of the socket


@pytest.fixture
def client_kind():
    return CLIENT_KINDS["shim"]


class Interrupter:
    """Each run raises at the first place where no earlier run did. A place is a line and `depth` of its callers."""

    def __init__(self, depth):
        self.places = set()
        self.place = self._error = None
        self._depth, self._random = depth, random.Random(SEED)

    def run(self, action):
        """Return whether the action was interrupted."""
        self.place = caught = None
        previous = sys.gettrace()
        try:
            sys.settrace(lambda frame, *_: self._trace if frame.f_code.co_filename.startswith(SHIM) else None)
            # On some lines Python then forgets to end an `except`. A generator keeps that from outlasting the run.
            next(action() for _ in range(1))
        except BaseException as error:
            if self.place is None:
                raise
            caught = error
        finally:
            sys.settrace(previous)
        assert caught is self._error, f"{caught!r} came in place of {self._error!r} from {self.place}"
        self._error = caught = None
        return self.place is not None

    def _trace(self, frame, event, _):
        if event != "line":
            return self._trace
        place = ()
        while len(place) <= self._depth and frame.f_code.co_filename.startswith(SHIM):
            place += (f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}",)
            frame = frame.f_back
        if place in self.places:
            return self._trace
        self.places.add(place)
        self.place, self._error = place, self._random.choice(KINDS)("deadline")
        time.sleep(self._random.choice([0, 0, 0.001]))  # which moves the second thread along
        raise self._error


class Site:
    """Two connections of one client, and a witness on another. An action prepares, and returns what to interrupt."""

    def __init__(self, clients, daemon, **options):
        self.witness = clients.connection(daemon, server_sync=True)
        with self.witness.transaction_manager:
            self.witness.root().update(count=Length(), second=Length(), blob=Blob(b"0"))
        db = clients.db(daemon, **options)
        self.storage = db.storage
        self.first, self.second = db.open(TransactionManager()), db.open(TransactionManager())
        self.second_commits = 0

    def work_beside(self):
        with self.second.transaction_manager:
            counter = self.second.root.second
            self.forget(counter)
            assert counter() == self.second_commits
            counter.change(1)
            self.second.root.count()
        self.second_commits += 1

    def forget(self, thing):
        session = self.storage._session
        session.lock.run(session.supersede, thing._p_oid, None)
        thing._p_invalidate()

    def change_elsewhere(self):
        with self.witness.transaction_manager:
            self.witness.root.count.change(1000)

    def load(self):
        self.forget(self.first.root.count)
        self.change_elsewhere()

        def action():
            self.first.transaction_manager.begin()
            self.first.root.count()

        return action

    def download(self):
        blob = self.first.root.blob
        if blob._p_mtime and os.path.getsize(blob.committed()) < BLOB_SIZE:
            self.commit_blob()()
        path = blob.committed()
        os.unlink(path)
        return lambda: self.storage.loadBlob(blob._p_oid, blob._p_serial)

    def commit(self):
        self.first.root.count.change(1)
        self.first.root.count.new = Length()
        return self.first.transaction_manager.commit

    def commit_blob(self):
        with self.first.root.blob.open("w") as file:
            file.write(os.urandom(BLOB_SIZE))
        return self.first.transaction_manager.commit

    def conflict(self):
        self.first.root.count.change(1)
        self.change_elsewhere()
        return self.first.transaction_manager.commit

    def abort(self):
        count = self.first.root.count
        data, serial = self.storage.load(count._p_oid)
        held = [TransactionMetaData()]
        self.storage.tpc_begin(held[0])
        self.storage.store(count._p_oid, serial, data, "", held[0])
        self.storage.tpc_vote(held[0])
        return lambda: self.storage.tpc_abort(held.pop())


def view(connection):
    with connection.transaction_manager, connection.root.blob.open() as file:
        root = connection.root
        return root.count(), root.count._p_serial, root.second(), hash(file.read())


def sweep(site, name, depth=0):
    link, interrupter, undisturbed = site.storage._session.latest_link, Interrupter(depth), 0
    pool = ThreadPoolExecutor(1)
    try:
        while undisturbed < 3:  # the second thread can take a step over, so one quiet run proves little
            site.first.transaction_manager.begin()
            action = getattr(site, name)()
            beside = pool.submit(site.work_beside)
            undisturbed = 0 if interrupter.run(action) else undisturbed + 1
            site.first.transaction_manager.abort()
            if name == "abort":
                gc.collect(1)  # an abort that never began ends when its transaction is dropped
            beside.result(PATIENCE)
            pool.submit(site.work_beside).result(PATIENCE)  # it follows whatever the first has left under way

            truth = view(site.witness)
            assert view(site.first) == truth, interrupter.place
            assert pool.submit(view, site.second).result(PATIENCE) == truth, interrupter.place
            assert site.storage._session.latest_link is link, interrupter.place
            assert not link.lost, interrupter.place
    finally:
        pool.shutdown(wait=False)
    assert len(interrupter.places) > 30

    def no_temporary_files():
        gc.collect()
        return not list(Path(site.storage.temporaryDirectory()).glob("pgjsonb-*"))

    wait_until(no_temporary_files, "the temporary files to go")


@pytest.mark.parametrize("action", ["load", "download", "commit", "commit_blob", "conflict", "abort"])
def test_an_interrupt_at_any_line_harms_nobody(clients, daemon, action):
    sweep(Site(clients, daemon), action)


@pytest.mark.long
@pytest.mark.parametrize("action", ["load", "commit"])
def test_an_interrupt_at_any_line_under_any_callers_harms_nobody(clients, daemon, action):
    sweep(Site(clients, daemon), action, depth=20)


@pytest.mark.parametrize("action", ["load", "commit"])
def test_an_interrupt_at_any_line_leaves_a_cache_file_true(clients, daemon, tmp_path, action):
    options = {"client": "site", "var": str(tmp_path), "cache_size": 100_000}
    site = Site(clients, daemon, **options)
    sweep(site, action)
    site.first.db().close()

    assert view(clients.connection(daemon, **options)) == view(site.witness)
