"""Through a daemon, a real PostgreSQL and a client with an empty cache."""

import datetime as dt
import os
import pickle
import socket
import struct
import zlib

import pytest
import ZODB
from codec_oracle import PICKLERS, cannot_pickle, dump
from codec_samples import UNSPELLED, WithNewArgs, samples
from DateTime import DateTime
from persistent.mapping import PersistentMapping
from zc.zlibstorage import ZlibStorage
from ZODB.Connection import TransactionMetaData
from ZODB.utils import u64, z64

from harness.records import begin, commit, finish
from harness.waiting import PATIENCE


def store(storage, records):
    oids = [storage.new_oid() for _ in records]
    commit(storage, *((oid, z64, record) for oid, record in zip(oids, records, strict=True)))
    return oids


def load(storage, oid):
    return storage.loadBefore(oid, ZODB.utils.maxtid)[0]


@pytest.fixture
def cold(daemon, clients):
    """cold() restarts the daemon, so that what it sends comes from PostgreSQL, and gives it."""

    def restarted():
        clients.close()
        daemon.restart()
        return daemon

    return restarted


def zodb_values():
    return {name: (value, state) for name, value, state in samples() if not cannot_pickle(name, "zodbpickle", 3)}


def store_values(connection, values):
    holders = {name: PersistentMapping(value=value) for name, (value, _) in values.items()}
    connection.root().update(holders)
    connection.transaction_manager.commit()
    return {name: holder._p_oid for name, holder in holders.items()}


@pytest.mark.client("stock")
def test_every_protocol_comes_back_without_a_raw_copy(daemon, clients, database, cold):
    records = [
        dump(value, pickler_class, protocol)
        for name, value, _ in samples()
        for label, pickler_class, protocol in PICKLERS[:6:5] + PICKLERS[-1:]
        if not cannot_pickle(name, label, protocol)
    ]
    oids = store(clients.storage(daemon), records)
    storage = clients.storage(cold())
    assert [load(storage, oid) for oid in oids] == records
    assert database.value("SELECT count(*) FROM object_state WHERE raw IS NOT NULL OR state IS NULL") == 0


def test_an_application_gets_its_values_back_and_sql_can_read_them(daemon, clients, database, cold):
    values = zodb_values()
    oids = store_values(clients.connection(daemon), values)
    root = clients.connection(cold()).root()

    states = dict(database.sql("SELECT zoid, state->'data'->'value' FROM object_state WHERE raw IS NULL"))
    for name, (_, state) in values.items():
        assert state is UNSPELLED or states[u64(oids[name])] == state, name
    assert list(root["key order"]["value"][0]) == ["zebra", "a", "mango", "", "b"]
    assert repr(root["zeros"]["value"]) == "[-0.0, 0.0]"
    twice, distinct, ring = (root[name]["value"] for name in ("used twice", "equal but distinct", "cyclic list"))
    assert all(twice[i] is twice[i + 4] for i in range(4))
    assert distinct[0] is not distinct[1]
    assert ring[1] is ring


@pytest.mark.client("stock")
def test_a_row_without_a_layout_loads_as_equal_values(daemon, clients, database, cold):
    needs_layout = ("a chain too deep to repeat", "one long text many times", "cyclic clique")
    # Order, identity and the kind of UTC are the layout's; NaN equals nothing.
    values = {name: pair for name, pair in zodb_values().items() if name not in (*needs_layout, "nan")}
    store_values(clients.connection(daemon), values)
    database.sql("UPDATE object_state SET layout = NULL")
    root = clients.connection(cold()).root()
    for name, (value, _) in values.items():
        loaded = root[name]["value"]
        if not name.startswith("cyclic"):
            assert loaded == value, name
    ring, parent, (_, (knot,)) = (
        root[name]["value"] for name in ("cyclic list", "cyclic instances", "cyclic tuple of 5")
    )
    assert ring[1] is ring
    assert parent[0].child.parent is parent[0]
    assert knot[-1][0] is knot


def test_an_edit_that_keeps_the_layout_is_an_error_and_not_wrong_bytes(daemon, clients, database, cold):
    [oid] = store(clients.storage(daemon), [dump({"title": "old"})])
    database.sql("""UPDATE object_state SET state = '{"title": "new"}' WHERE zoid = %s""", u64(oid))
    with pytest.raises(Exception, match="checksum"):
        load(clients.storage(cold()), oid)


@pytest.mark.client("stock")
def test_zope_and_python_dates_compare_as_times_in_sql(daemon, clients, database):
    moments = {
        "first": DateTime("2024/07/01 12:00:00 GMT+9"),
        "second": dt.datetime(2024, 7, 1, 9, tzinfo=dt.timezone(dt.timedelta(hours=2))),
        "third": DateTime("2024/07/01 05:00:00 US/Eastern"),
        "old": DateTime("1969/12/31 00:00:00 UTC"),
    }
    with clients.db(daemon).transaction() as connection:
        connection.root.items = [PersistentMapping(name=name, created=moment) for name, moment in moments.items()]
    found = database.sql("""
        SELECT state->'data'->>'name' FROM object_state, CAST(state->'data'->'created'->>'@dt' AS timestamptz) AS moment
        WHERE moment >= '2024-07-01 03:00Z' ORDER BY moment""")
    assert found == [("first",), ("second",), ("third",)]


@pytest.mark.client("stock")
def test_arguments_for_new_and_a_mapping_of_200_000_keys(daemon, clients, database, cold):
    mapping = {f"key-{n * 7919 % 200_000}": n for n in range(200_000)}
    with clients.db(daemon).transaction() as connection:
        connection.root.big = WithNewArgs()
        connection.root.big.mapping = mapping
    assert list(clients.connection(cold()).root.big.mapping.items()) == list(mapping.items())
    query = "SELECT state->'mapping'->'key-7919', raw FROM object_state WHERE class_name = 'WithNewArgs'"
    assert database.sql(query) == [(1, None)]


def test_compressed_records_are_queryable(daemon, clients, database, cold):
    db = ZODB.DB(ZlibStorage(clients.storage(daemon)))
    with db.transaction() as connection:
        connection.root.text, connection.root.child = "long " * 100, PersistentMapping()
        child = connection.root.child
    db.close()
    query = "SELECT state->'data'->>'text', refs, substring(raw for 2) FROM object_state WHERE zoid = 0"
    assert database.sql(query) == [("long " * 100, [u64(child._p_oid)], b".z")]
    db = ZODB.DB(ZlibStorage(clients.storage(cold())))
    with db.transaction() as connection:
        assert connection.root.text == "long " * 100
    db.close()


@pytest.mark.client("stock")
def test_unreadable_records_are_opaque_and_come_back(daemon, clients, database, cold):
    whole = dump({"a": "text"})
    deep = b"cm\nC\n." + b"]" * 100_000 + b"a" * 99_999 + b"."
    bomb = b".z" + zlib.compress(bytes(130 << 20), 1)
    records = [whole[:-5], b".e" + os.urandom(100), b"cm\nC\n.X\xff\xff\xff\x7fa.", deep, bomb]
    oids = store(clients.storage(daemon), records)
    storage = clients.storage(cold())
    assert [load(storage, oid) for oid in oids] == records
    assert database.value("SELECT count(*) FROM object_state WHERE state IS NULL AND raw IS NOT NULL") == len(records)


def test_nul_and_surrogates_in_a_transactions_user_and_description(daemon, clients, cold):
    user, description = (text.encode("utf-8", "surrogatepass") for text in ("a\0b\ud800", "\udfff c\0"))
    storage = clients.storage(daemon)
    meta = TransactionMetaData(user, description)
    tid = finish(storage, begin(storage, [(storage.new_oid(), z64, dump({}))], meta))
    [logged] = clients.storage(cold()).iterator(tid, tid)
    assert (logged.user, logged.description) == (user, description)


def load_over_a_plain_socket(daemon, oid):
    """The stock client joins a reply's chunks in quadratic time, and needs many minutes for 300 MB."""
    with socket.create_connection(daemon.address, PATIENCE) as connection, connection.makefile("rb") as replies:

        def send(frame):
            connection.sendall(struct.pack(">I", len(frame)) + frame)

        def receive():
            return replies.read(*struct.unpack(">I", replies.read(4)))

        def call(number, method, *args):
            send(pickle.dumps((number, False, method, args), 3))
            while (reply := pickle.loads(receive()))[0] != number:
                pass
            return reply[3]

        send(receive())
        call(1, "register", "1", True)
        return call(2, "loadBefore", oid, ZODB.utils.maxtid)[0]


@pytest.mark.long
@pytest.mark.client("stock")
def test_a_value_of_300_mb(daemon, clients, database, cold):
    reference = b"C\x08" + z64 + b"Q"
    record = b"cm\nC\n." + reference + b"B" + struct.pack("<I", 300_000_000) + os.urandom(1_000_000) * 300 + b"\x86."
    [oid] = store(clients.storage(daemon), [record])
    assert database.sql("SELECT class_name, state, refs FROM object_state") == [("C", None, [0])]
    is_intact = load_over_a_plain_socket(cold(), oid) == record
    assert is_intact
