import random
import zlib
from datetime import date, datetime
from decimal import Decimal

import pytest
from persistent import Persistent
from persistent.wref import WeakRef
from ZODB.serialize import referencesf
from ZODB.utils import load_current, p64, u64, z64

from harness.records import commit, record


class Page(Persistent):
    def __init__(self, **attributes):
        self.__dict__.update(attributes)


def awkward_records():
    """What JSONB would change or refuse, and what is no pickle at all."""
    shared, cycle, deep = ["shared"], [], []
    cycle.append(cycle)
    for _ in range(200):
        deep = [deep]
    states = [
        {"zz": 1, "a": 2, "mmm": 3},
        {"floats": [-0.0, 1e100, 1.5e3, 5e-324, float("nan"), float("inf")], "int": -(2**80)},
        {"nul": "a\0b", "a\0": "key", "surrogate": "\ud800", "quotes": "'\"\\\n\t", "bytes": b"\xff\0"},
        {"@ref": "no reference", "@t": [1], "nested": {1: 2, (3,): {4}}},
        {"a": shared, "b": shared, "cycle": cycle, "deep": deep},
        {"large": "x" * 2_000_000},
        None,
    ]
    records = [record(state, protocol) for state in states for protocol in (1, 2, 3)]
    plain = records[2]
    damaged = [plain[:-3], plain + b"trailing", b"x", random.Random(0).randbytes(999)]
    return [*records, *damaged, b".z" + zlib.compress(plain), b"cmod\0ule\nNa\xffme\n.N."]


def test_a_load_gives_the_very_bytes_stored(daemon, clients):
    writer = clients.storage(daemon)
    records = {writer.new_oid(): data for data in awkward_records()}
    first = commit(writer, *[(oid, z64, data) for oid, data in records.items()])
    writer.close()
    daemon.restart()  # so that no cache can answer

    reader = clients.storage(daemon)
    for oid, data in records.items():
        assert load_current(reader, oid) == (data, first)
    commit(reader, *[(oid, first, record("superseded")) for oid in records])
    reader.close()
    daemon.restart()

    reader = clients.storage(daemon)
    for oid, data in records.items():
        assert reader.loadSerial(oid, first) == data


@pytest.mark.client("stock")
def test_state_is_readable_json(daemon, clients, database):
    connection = clients.connection(daemon)
    author = Page(title="Author")
    page = connection.root.page = Page(
        title="Grüße",
        rank=3,
        tags=("a", "b"),
        author=author,
        day=date(2024, 2, 29),
        at=datetime(2024, 2, 29, 12, 30),
        price=Decimal("1.50"),
    )
    connection.transaction_manager.commit()

    [(zoid, module, name, state, size)] = database.sql(
        """SELECT zoid, class_mod, class_name, state, state_size FROM object_state WHERE state @> '{"rank": 3}'"""
    )
    assert (p64(zoid), module, name) == (page._p_oid, __name__, "Page")
    assert size == len(load_current(connection.db().storage, page._p_oid)[0])
    assert state == {
        "title": "Grüße",
        "rank": 3,
        "tags": {"@t": ["a", "b"]},
        "author": {"@ref": author._p_oid.hex(), "@of": f"{__name__}.Page"},
        "day": {"@date": "2024-02-29"},
        "at": {"@dt": "2024-02-29T12:30:00"},
        "price": {"@dec": "1.50"},
    }


@pytest.mark.client("stock")
def test_refs_are_what_zodb_finds(daemon, clients, database):
    connection = clients.connection(daemon)
    twice, nested, weak = Page(), Page(), Page()
    page = Page(a=twice, b=twice, deep={"in": [(nested,)]}, weak=WeakRef(weak))
    connection.root.pages = [page, weak]
    connection.transaction_manager.commit()

    rows = dict(database.sql("SELECT zoid, refs FROM object_state"))
    assert len(rows) == 5
    assert sorted(rows[u64(page._p_oid)]) == sorted([u64(twice._p_oid), u64(nested._p_oid)])
    for zoid, refs in rows.items():
        data, _ = load_current(connection.db().storage, p64(zoid))
        assert sorted(refs) == sorted({u64(oid) for oid in referencesf(data)})


@pytest.mark.client("stock")
def test_a_users_column_does_not_disturb_commits(start_daemon, clients, database):
    storage = clients.storage(start_daemon())
    first = commit(storage, (z64, z64, record({"title": "one"})))
    database.sql("ALTER TABLE object_state ADD title text GENERATED ALWAYS AS (state->>'title') STORED")
    commit(storage, (z64, first, record({"title": "two"})))
    assert database.value("SELECT title FROM object_state") == "two"
    assert storage.loadSerial(z64, first) == record({"title": "one"})
