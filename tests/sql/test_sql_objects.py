"""The object subcommands."""

import datetime as dt
import json
import re
import shlex

import pytest
from BTrees.OOBTree import OOBTree
from sql_things import Thing, store
from ZODB.utils import u64

from harness.daemons import run_command
from harness.records import commit, record
from harness.waiting import wait_until


class Renamed(Thing):
    pass


def seen(connection, read, want):
    """Without server-sync, only the pushed invalidation can bring it."""

    def now():
        connection.transaction_manager.begin()
        return read() == want

    wait_until(now, "the change to arrive")


def test_a_running_client_sees_a_change_which_is_a_transaction_like_any(connection, command, database):
    shared = ["shared"]
    thing, other = Thing(z=shared, title="old", a=shared, when=dt.date(2020, 1, 1)), Thing()
    zoids = store(connection, thing=thing, other=other)
    command("object", "set", "/thing", "title", '"new é"', "--user", "op", "--note", "why")
    seen(connection, lambda: thing.title, "new é")
    assert list(vars(thing)) == ["z", "title", "a", "when"] and thing.z is thing.a

    command("object", "set", hex(zoids["thing"]), "link", json.dumps({"@ref": other._p_oid.hex()}))
    command("object", "delete", str(zoids["thing"]), "when")
    seen(connection, lambda: hasattr(thing, "when"), False)
    assert thing.link is other
    assert database.value("SELECT refs FROM object_state WHERE zoid = %s", zoids["thing"]) == [zoids["other"]]

    history = json.loads(command("object", "history", "/thing", "--format", "json"))
    assert [int(r["tid"], 16) for r in history] == [u64(r["tid"]) for r in connection.db().history(thing._p_oid, 9)]
    assert (history[2]["user"], history[2]["description"]) == ("op", "why")
    assert json.loads(command("object", "get", "/thing", "title", "--tid", history[3]["tid"]))["value"] == "old"
    connection.db().undo(connection.db().undoLog(0, 1)[0]["id"], connection.transaction_manager.get())
    connection.transaction_manager.commit()
    assert thing.when == dt.date(2020, 1, 1)


@pytest.mark.client("shim")
def test_a_bad_change_is_refused_and_changes_nothing(connection, command):
    thing = Thing(title="old")
    store(connection, thing=thing)
    stale = json.loads(command("object", "get", "/thing"))["tid"]
    command("object", "set", "/thing", "title", '"first"', "--if-tid", stale)
    last = command("object", "history", "/thing")
    for cause, *args in (
        ("it has changed", "set", "/thing", "title", '"second"', "--if-tid", stale),
        ("needs its own quotes", "set", "/thing", "title", "second"),
        ("the database lacks", "set", "/thing", "title", '{"@ref": "00000000000000ff"}'),
        ("missing", "set", "/thing", "missing/deeper", "1"),
        ("no object at", "set", "/thing'; --", "title", "1"),
        ("there is no object", "set", "999", "title", "1"),
        ("begins with a slash", "get", "thing"),
        ("nothing at", "get", "/thing", "titel"),
        ("still refer", "delete", "/thing"),
        ("PATH is empty", "delete", "/thing", ""),
        ("root", "delete", "0"),
    ):
        assert cause in command("object", *args, status=1)
    assert command("object", "history", "/thing") == last


@pytest.mark.client("shim")
def test_an_object_whose_class_is_gone_is_mended_or_removed(connection, command, clients):
    zoids = store(connection, kept=Thing(n=1), dropped=Thing())
    storage = connection.db().storage
    for name in zoids:
        oid = connection.root()[name]._p_oid
        data, serial = storage.load(oid)
        commit(storage, (oid, serial, data.replace(b"sql_things", b"old_addons")))
    command("object", "set", "/kept", "--class", f"{__name__}.Renamed")
    command("object", "delete", "/", "data/dropped")
    command("object", "delete", str(zoids["dropped"]))
    assert "was deleted" in command("object", "get", str(zoids["dropped"]), status=1)
    reader = clients.connection(storage._session.settings.addresses[0])
    mended = reader.get(connection.root.kept._p_oid)
    assert (type(mended), mended.n, list(reader.root())) == (Renamed, 1, ["kept"])
    assert "No damage" in command("check", "--data-dir", storage.temporaryDirectory())


@pytest.mark.client("shim")
def test_an_opaque_record_is_called_so(connection, command):
    storage = connection.db().storage
    oid = storage.new_oid()
    commit(storage, (oid, None, record({})[:-3]))
    assert "opaque" in command("object", "get", oid.hex(), status=1)
    command("object", "set", oid.hex(), "a", "1", status=1)


@pytest.mark.client("shim")
@pytest.mark.parametrize("what", [("/tree",), ("--class", "Thing")])
def test_pages_follow_their_cursors_to_the_end(connection, database, what):
    tree = OOBTree({f"-it's {n}": Thing() for n in range(70)})
    store(connection, tree=tree)
    found, after = [], []
    while True:
        page = run_command("object", "list", *what, "--limit=30", "--format=json", "--dsn", database.dsn, *after)
        found += [row["zoid"] for row in json.loads(page.stdout)]
        if not page.stderr:
            break
        after = shlex.split(re.match("There is more: add (.*)", page.stderr)[1])
    assert sorted(found) == sorted(u64(thing._p_oid) for thing in tree.values())
