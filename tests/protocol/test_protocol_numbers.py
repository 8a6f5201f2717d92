"""Numbers at the edge of their range, as clients pass them for "no limit"."""

import itertools
import json
import math
import sys
from contextlib import closing
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from ZODB.Connection import TransactionMetaData
from ZODB.FileStorage import FileStorage
from ZODB.POSException import ConflictError, POSKeyError, UndoError
from ZODB.utils import load_current, p64, z64

from harness.records import begin, commit, finish, record
from harness.wire import Wire

HUGE = [sys.maxsize, sys.maxsize + 1, 10**30, 1e300, math.inf]
HIGH_IDS = [p64(sys.maxsize), p64(sys.maxsize + 1), b"\xff" * 8]


@pytest.fixture
def daemon(start_daemon):
    return start_daemon("--history-mode", "preserving", "--http", "127.0.0.1:0")


def fill(storage):
    tid = z64
    for n in range(5):
        tid = finish(storage, begin(storage, [(z64, tid, record({"n": n}))], TransactionMetaData(description=str(n))))
    return storage


def descriptions(entries):
    return [entry["description"] for entry in entries]


def test_limits_mean_what_they_mean_to_filestorage(daemon, clients, tmp_path):
    ours = fill(clients.storage(daemon))
    with closing(fill(FileStorage(str(tmp_path / "Data.fs")))) as oracle:
        lasts = [0, 3, -2, 2.5, -2.5, *HUGE, *(-n for n in HUGE)]
        for first, last in [*itertools.product([0, 1, 2, -1], lasts), (sys.maxsize, -20), (sys.maxsize, -sys.maxsize)]:
            expected = descriptions(oracle.undoLog(first, last))
            assert descriptions(ours.undoLog(first, last)) == expected, (first, last)
            assert descriptions(ours.undoInfo(first, last)) == expected, (first, last)
            if type(ours).__module__.startswith("pgjsonb_client"):  # the stock client takes no filter
                assert descriptions(ours.undoLog(first, last, bool)) == expected, (first, last)
        for size in lasts:
            assert descriptions(ours.history(z64, size)) == descriptions(oracle.history(z64, size)), size


def test_tids_and_oids_above_all_others_do_not_wrap_around(daemon, clients):
    storage = fill(clients.storage(daemon))
    current = load_current(storage, z64)
    for high in HIGH_IDS:
        assert len(list(storage.iterator(None, high))) == 5
        assert list(storage.iterator(high)) == []
        with pytest.raises(POSKeyError):
            storage.loadSerial(z64, high)
        with pytest.raises(POSKeyError):
            storage.history(high)
        with pytest.raises(ConflictError):
            commit(storage, (z64, high, record({})))
    for undo_id in b"f/////////8=", b"gAAAAAAAAAA=", b"//////////8=":
        meta = begin(storage, [])
        with pytest.raises(UndoError):
            storage.undo(undo_id, meta)
            storage.tpc_vote(meta)
        storage.tpc_abort(meta)
    assert load_current(storage, z64) == current


@pytest.mark.client("stock")
def test_a_number_that_makes_no_sense_is_an_error_and_changes_nothing(daemon, clients, database):
    storage = fill(clients.storage(daemon))
    counter = database.value("SELECT last_oid FROM pgjsonb_oid")
    refused = [("history", z64, math.nan), ("undoInfo", math.nan, -20, None), ("undoInfo", 0, math.nan, None)]
    for number in math.nan, *HUGE:
        refused += [("new_oids", number), ("pack", number, True), ("pack", -number, True)]
        refused += [("iterator_next", number), ("iterator_record_next", -number)]
    with Wire(daemon) as wire:
        wire.register()
        for call in refused:
            assert wire.call(*call)[0] != 0, call
        assert database.value("SELECT last_oid FROM pgjsonb_oid") == counter
        assert len(wire.call("new_oids", -sys.maxsize)[1]) == 1
        for high in HIGH_IDS:
            assert wire.call("getInvalidations", high) == (0, None)
            assert wire.call("loadBefore", z64, high)[1][:2] == load_current(storage, z64)
            for limit in HUGE:
                assert wire.call("pgjsonb_search", high, "", "", "", None, (), False, limit) == (0, [z64])
        for long_ago in 0, -9e10:
            wire.send(2, False, "pack", (long_ago, True))
            while (message := wire.read())[2] != ".reply":
                pass
            assert not message[1], message
    assert len(storage.history(z64, sys.maxsize)) == 5


@pytest.mark.client("stock")
def test_the_page_refuses_ids_out_of_range(daemon, clients):
    fill(clients.storage(daemon))
    for number in str(2**64), "0x" + "f" * 17, "NaN", "1e300":
        for query in f"object={number}", f"object=0&tid={number}":
            with pytest.raises(HTTPError) as refusal:
                urlopen(f"http://{daemon.http}/api/object?storage=1&{query}").close()
            with refusal.value as answer:
                assert answer.code == 400
    for number in str(sys.maxsize), "-1", "0x" + "f" * 16:
        with urlopen(f"http://{daemon.http}/api/object?storage=1&object=0&tid={number}") as answer:
            shown = json.load(answer)
        assert shown["Problem"] and not shown["State"]
