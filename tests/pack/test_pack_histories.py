"""Seeded random histories, with undos, packed here and in FileStorage."""

import base64
import random
import time

import pytest
from pack_steps import just_after, linking, revision_before, revisions, stored
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileStorage
from ZODB.POSException import UndoError
from ZODB.serialize import referencesf
from ZODB.TimeStamp import TimeStamp
from ZODB.utils import maxtid, p64, u64, z64

from harness.records import begin, finish
from harness.waiting import wait_until


class Twins:
    """The daemon and a FileStorage, given the same commits under the same tids."""

    def __init__(self, storage, oracle, seed):
        self.storage, self.oracle, self.random = storage, oracle, random.Random(seed)
        self.tids = []
        self.written = []  # oid, tid and targets of every revision; None for a deletion
        self.packed = 0  # how many of the tids
        self.next_oid = 1
        self.write({0: []})

    def mirror(self, tid, fill):
        meta = TransactionMetaData()
        self.oracle.tpc_begin(meta, tid)
        oids = fill(meta)
        finish(self.oracle, meta)
        for oid in oids:
            found = revision_before(self.oracle, p64(oid), maxtid)
            self.written.append((oid, tid, found and [u64(ref) for ref in referencesf(found[0])]))
        self.tids.append(tid)
        wait_until(lambda: time.time() > just_after(tid) + 0.001)

    def write(self, links):
        stores = []
        for oid, targets in links.items():
            current = revision_before(self.oracle, p64(oid), maxtid)
            stores.append((p64(oid), current[1] if current else z64, linking(targets, len(self.tids))))

        def fill(meta):
            for store in stores:
                self.oracle.store(*store, "", meta)
            return links

        self.mirror(finish(self.storage, begin(self.storage, stores)), fill)

    def graph(self, tid):
        return {oid: targets for oid, written, targets in self.written if written <= tid}

    def change(self):
        """Rewrite a few objects, among those that were in reach at some time since the last pack."""
        graph = self.graph(self.tids[-1])
        then = self.random.choice([self.tids[-1], self.random.choice(self.tids[max(self.packed - 1, 0) :])])
        known = sorted(oid for oid in reach([self.graph(then)], [0]) if graph.get(oid) is not None)
        links = {}
        for oid in self.random.sample(known, min(len(known), 3)):
            links[oid] = [target for target in graph[oid] if self.random.random() < 0.75]
            if self.random.random() < 0.3:
                links[oid].append(self.random.choice(known))
            if self.random.random() < 0.7:
                links[oid].append(self.next_oid)
                links[self.next_oid], links[self.next_oid + 1] = [self.next_oid + 1], []
                self.next_oid += 2
        self.write(links)

    def undo(self):
        """Undo the last commit, which is never in conflict, unless it was packed."""
        undo_id = base64.b64encode(self.tids[-1])
        meta = begin(self.storage, [])
        self.storage.undo(undo_id, meta)
        if self.packed == len(self.tids):
            with pytest.raises(UndoError):
                finish(self.storage, meta)
            return
        self.mirror(finish(self.storage, meta), lambda meta: {u64(oid) for oid in self.oracle.undo(undo_id, meta)[1]})


def reach(graphs, roots):
    reached, pending = set(), list(roots)
    while pending:
        if (oid := pending.pop()) not in reached:
            reached.add(oid)
            for graph in graphs:
                pending += graph.get(oid) or []
    return reached


def pack_and_compare(twins, reader, database, tmp_path):
    twins.packed = twins.random.randint(twins.packed + 1, len(twins.tids))
    at, *later = twins.tids[twins.packed - 1 :]
    twins.storage.pack(just_after(at))

    # A copy is packed, since FileStorage loses objects that a later commit relinks, and the history goes on.
    copy = FileStorage(str(tmp_path / f"packed-{twins.packed}.fs"))
    copy.copyTransactionsFrom(twins.oracle)
    copy.pack(just_after(at), referencesf)
    kept = [(r.oid, r.tid, r.data) for transaction in copy.iterator() for r in transaction if r.data]
    copy.close()
    superseded = {
        (oid, tid) for oid, tid, _ in twins.written for o, t, _ in twins.written if o == oid and tid < t <= at
    }
    for oid, tid, data in kept:
        # FileStorage also keeps superseded records whose bytes an undo shares.
        if (u64(oid), tid) not in superseded:
            assert revision_before(reader, oid, p64(u64(tid) + 1)) == (data, tid), (u64(oid), TimeStamp(tid))

    held = revisions(database)
    assert not held & {(oid, u64(tid)) for oid, tid in superseded}
    graphs = [twins.graph(tid) for tid in [at, *later]]
    wanted = reach(graphs, [0, *(oid for oid, tid, _ in twins.written if tid > at)])
    objects = stored(database)
    assert objects <= wanted, "plain garbage is left"
    for graph in graphs:
        assert {oid for oid in reach([graph], [0]) if graph[oid] is not None} <= objects


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.long) for seed in range(1, 9))])
def test_pack_keeps_what_filestorage_keeps(daemon, clients, database, tmp_path, seed):
    oracle = FileStorage(str(tmp_path / "Data.fs"))
    twins = Twins(clients.storage(daemon), oracle, seed)
    for _ in range(4):
        for _ in range(15):
            if len(twins.tids) > 1 and twins.random.random() < 0.2:
                twins.undo()
            else:
                twins.change()
        pack_and_compare(twins, clients.storage(daemon), database, tmp_path)
    oracle.close()
    assert len(stored(database)) < twins.next_oid, "this history made no garbage"
