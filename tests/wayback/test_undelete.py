"""`undelete` on plain mappings and BTrees. test_wayback_plone.py has Zope's folders."""

import time
from datetime import datetime, timedelta, timezone

import pytest
import transaction
import ZODB
from BTrees.OOBTree import OOBTree
from persistent.mapping import PersistentMapping
from zc.zlibstorage import ZlibStorage
from ZODB.blob import Blob
from ZODB.POSException import ConflictError
from ZODB.utils import u64

from harness.daemons import run_command
from harness.waiting import wait_until
from pgjsonb_client import UndeleteError, undelete

pytestmark = pytest.mark.client("shim")


@pytest.fixture
def root(daemon, clients):
    return clients.connection(daemon).root()


def commit(anything):
    anything._p_jar.transaction_manager.commit()
    return anything._p_jar.db().lastTransaction()


def add_and_delete(container, name, item):
    container[name] = item
    added = commit(container)
    del container[name]
    commit(container)
    return added


def read(blob):
    with blob.open() as file:
        return file.read()


def pack(database):
    run_command("pack", "--dsn", database.dsn, "--days", "0", check=True)


@pytest.mark.client("shim", "stock")
@pytest.mark.parametrize(("mode", "wrap"), [("free", ZlibStorage), ("preserving", lambda storage: storage)])
def test_an_item_comes_back_whole_and_later_edits_stay(start_daemon, clients, database, mode, wrap):
    daemon = start_daemon("--history-mode", mode)

    def open_root():
        return ZODB.DB(wrap(clients.storage(daemon))).open(transaction.TransactionManager()).root()

    root = open_root()
    tree = root["tree"] = OOBTree({n: n for n in range(2000)})
    author = root["author"] = PersistentMapping(name="Ann")
    parts = OOBTree({n: PersistentMapping(n=n) for n in range(100)})
    item = tree[700] = PersistentMapping(parent=tree, site=root, author=author, parts=parts, file=Blob(b"old"))
    commit(root)
    del tree[700], item["parent"]  # with the damage that delete events may do
    parts.clear()
    with item["file"].open("w") as file:
        file.write(b"emptied")
    commit(root)
    for n in range(100):  # the bucket splits
        tree[700 + (n + 1) / 1000] = author["name"] = "later"
        if n % 20 == 0:
            commit(root)
    last = commit(root)

    root = open_root()
    assert undelete(root["tree"], 700) is root["tree"][700]
    assert root._p_jar.db().lastTransaction() == last
    commit(root)
    pack(database)

    root = open_root()
    item = root["tree"][700]
    assert item["parent"] is root["tree"] and item["site"] is root and item["author"] is root["author"]
    assert [part["n"] for part in item["parts"].values()] == list(range(100))
    assert read(item["file"]) == b"old"
    assert len(root["tree"]) == 2100 and root["author"]["name"] == "later"


def test_it_takes_the_latest_deletion_or_the_moment_given(root, monkeypatch):
    first = add_and_delete(root, "page", PersistentMapping(text="first"))
    then = datetime.fromtimestamp(root._p_jar.db().history(root._p_oid, 2)[1]["time"], timezone.utc)
    add_and_delete(root, "page", PersistentMapping(text="second"))
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Asia/Kolkata")
        time.tzset()
        local = then.astimezone().replace(tzinfo=None)
        for at in None, first, u64(first), first.hex(), hex(u64(first)), then, then.isoformat(), local, str(local):
            assert undelete(root, "page", at)["text"] == ("first" if at else "second")
            root._p_jar.transaction_manager.abort()
            assert "page" not in root
    time.tzset()


def test_bad_requests_are_refused(root):
    added = add_and_delete(root, "page", PersistentMapping())
    root["other"] = 1
    for at in timedelta(hours=-1), datetime(2200, 1, 1), "0x7000000000000000":
        with pytest.raises(ValueError, match="future"):
            undelete(root, "page", at)
    for at in "2020-01-01", "yesterday", int(time.time()), b"short", 1.5:
        with pytest.raises(ValueError, match="not a moment"):
            undelete(root, "page", at)
    for name, at, complaint in [
        ("other", None, "is taken"),
        ("typo", None, "never existed in"),
        ("page", u64(added) - 1, "there was no 'page'"),
        ("page", timedelta(0), "there was no 'page'"),
        ("page", "2h", "did not exist yet"),
    ]:
        with pytest.raises(UndeleteError, match=complaint):
            undelete(root, name, at)
    with pytest.raises(TypeError, match="not dict"):
        undelete({}, "page")
    assert dict(root) == {"other": 1}


def test_values_that_are_not_persistent_come_back(root):
    root["shared"] = shared = PersistentMapping()
    add_and_delete(root, "none", None)
    add_and_delete(root, "list", ["text", shared, Blob(b"data")])
    assert undelete(root, "none") is None and "none" in root
    text, same, blob = undelete(root, "list")
    assert (text, read(blob)) == ("text", b"data") and same is shared


@pytest.mark.parametrize("committed", [True, False])
def test_what_was_moved_is_neither_doubled_nor_taken(root, committed):
    root.update(page=PersistentMapping(), section=PersistentMapping(part=PersistentMapping()), archive=OOBTree())
    commit(root)
    root["archive"].update({"page": root.pop("page"), "part": root.pop("section")["part"]})
    if committed:
        commit(root)
    with pytest.raises(UndeleteError, match=r"'page' was moved or renamed.* now in OOBTree"):
        undelete(root, "page")
    with pytest.raises(UndeleteError, match=r"a part of 'section' was moved.* now in OOBTree"):
        undelete(root, "section")
    assert list(root) == ["archive"]


def test_an_item_that_an_index_still_refers_to_keeps_its_identity(root):
    root["index"] = OOBTree({1: PersistentMapping()})
    add_and_delete(root, "page", root["index"][1])
    assert undelete(root, "page") is root["index"][1]


def test_a_container_comes_back_before_what_was_deleted_from_it(root):
    root["section"] = section = PersistentMapping()
    commit(root)
    add_and_delete(section, "page", PersistentMapping(parent=section))
    del root["section"]
    commit(root)
    with pytest.raises(UndeleteError, match="itself deleted"):
        undelete(section, "page")
    assert undelete(undelete(root, "section"), "page")["parent"] is root["section"]


def test_what_pack_removed_never_comes_back_in_part(root, daemon, clients, database):
    added = add_and_delete(root, "page", PersistentMapping(part=PersistentMapping()))
    undelete(root, "page")
    pack(database)
    with pytest.raises(ConflictError, match="pack has removed it"):
        commit(root)

    root = clients.connection(daemon).root()
    for at in None, added:
        with pytest.raises(UndeleteError, match="pruned or packed away"):
            undelete(root, "page", at)
    assert "page" not in root


def test_what_was_pruned_is_refused(start_daemon, clients, database):
    daemon = start_daemon("--retention", "1s")
    root = clients.connection(daemon).root()
    add_and_delete(root, "page", PersistentMapping())
    wait_until(lambda: database.value("SELECT count(*) FROM object_history") == 0, "pruning")
    daemon.restart()  # with an empty cache

    with pytest.raises(UndeleteError, match="pruned or packed away"):
        undelete(clients.connection(daemon).root(), "page")
