"""`object get --at`, `object list --at` and `object deleted`."""

import json
import random
import uuid

import pytest
from BTrees.IOBTree import IOBTree
from BTrees.OOBTree import OOBTree
from persistent import Persistent
from persistent.list import PersistentList
from persistent.mapping import PersistentMapping
from psycopg.conninfo import make_conninfo
from ZODB.utils import u64

from harness.daemons import run_command
from harness.postgres import ROOT
from pgjsonb_client import undelete

pytestmark = pytest.mark.client("shim")
both_modes = pytest.mark.parametrize("mode", ["free", "preserving"], indirect=True)


class Thing(Persistent):
    def __init__(self, **attributes):
        self.__dict__.update(attributes)


@pytest.fixture(autouse=True)
def narrow_trees(monkeypatch):
    """A few items give an OOBTree several levels."""
    monkeypatch.setattr(OOBTree, "max_leaf_size", 4)
    monkeypatch.setattr(OOBTree, "max_internal_size", 4)


class Site:
    def __init__(self, connection, dsn):
        self.connection, self.root, self.dsn = connection, connection.root(), dsn

    def commit(self, user=""):
        self.connection.transaction_manager.get().user = user
        self.connection.transaction_manager.commit()
        return "0x" + self.connection.db().lastTransaction().hex()

    def run(self, *args, status=0):
        done = run_command(*args, env={"PGJSONB_DSN": self.dsn})
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def rows(self, *args):
        return json.loads(self.run("object", *args, "--format", "json").stdout)

    def deleted(self, *path):
        return [row["path"] for row in self.rows("deleted", *path)]


@pytest.fixture
def mode(request):
    return getattr(request, "param", "free")


@pytest.fixture
def site(start_daemon, clients, database, mode):
    return Site(clients.connection(start_daemon("--history-mode", mode)), database.dsn)


def things(*names):
    return {name: Thing(title=name) for name in names}


def every_kind():
    """Containers by name, each with the item "1" among others, and how to remove that item."""
    many = [str(n) for n in range(300)]
    classic = Thing(_objects=({"id": "0"}, {"id": "1"}), **things("0", "1"))

    def remove_from_classic():
        classic._objects = classic._objects[:1]
        delattr(classic, "1")

    kinds = {"classic": (classic, remove_from_classic)}
    for name, wrap, contents, key in [
        ("mapping", None, PersistentMapping(things("0", "1")), "1"),
        ("numbered", None, PersistentMapping({1: Thing(title="1")}), 1),
        ("list", None, PersistentList(things("0", "1").values()), 1),
        ("small", None, OOBTree(things("0", "1")), "1"),
        ("ids", None, IOBTree({int(key): value for key, value in things(*many).items()}), 1),
        ("plone", "_tree", OOBTree(things(*many)), "1"),
        ("zope3", "_SampleContainer__data", OOBTree(things(*many)), "1"),
        ("ordered", "_data", PersistentMapping(things("1")), "1"),
    ]:
        kinds[name] = Thing(**{wrap: contents}) if wrap else contents, lambda c=contents, k=key: c.pop(k)
    return kinds


@both_modes
def test_every_kind_of_container_is_read_as_it_was(site):
    kinds = every_kind()
    site.root["old"] = PersistentMapping({name: container for name, (container, _) in kinds.items()})
    then = site.commit()
    listed = {name: site.rows("list", f"/old/{name}", "--limit", "999") for name in kinds}
    of_class = site.rows("list", "--class", "Thing", "--limit", "9999")
    for _, remove in kinds.values():
        remove()
    site.root["new"] = site.root.pop("old")
    site.root["new"]["plone"]._tree["2"].title = "edited"
    site.root["later"] = Thing()
    site.commit("bob")

    for name in kinds:
        assert site.rows("list", f"/old/{name}", "--limit", "999", "--at", then) == listed[name] != []
        assert json.loads(site.run("object", "get", f"/old/{name}/1", "title", "--at", then).stdout)["value"] == "1"
    assert json.loads(site.run("object", "get", "/old/plone/2", "title", "--at", then).stdout)["value"] == "2"
    assert site.rows("list", "--class", "Thing", "--limit", "9999", "--at", then) == of_class
    for absent in "/new", str(u64(site.root["later"]._p_oid)):
        assert "there is no object" in site.run("object", "get", absent, "--at", then, status=1).stderr

    found = {(row["path"], row["container"], row["user"], row["at"]) for row in site.rows("deleted")}
    assert found == {(f"/old/{name}/1", f"/new/{name}", "bob", then) for name in kinds}
    assert site.deleted("/new/list/") == site.deleted("/old/list") == ["/old/list/1"]


@both_modes
def test_only_what_can_be_brought_back_is_listed(site):
    root = site.root
    root["packed"] = Thing()
    root["a"] = a = PersistentMapping(things("renamed", "moved", "back", "x/y", "replaced"))
    root["ab"] = PersistentMapping(things("first", "with-it"))
    root["tool"] = Thing(catalog=OOBTree(things("entry")))
    gone = site.commit()
    del root["packed"]
    site.commit()
    site.run("pack", "--days", "0")
    a["new-name"], root["moved"], back = a.pop("renamed"), a.pop("moved"), a.pop("back")
    a["replaced"] = Thing()
    del a["x/y"], root["ab"]["first"], root["tool"].catalog["entry"]
    site.commit()
    a["back"] = back
    del root["ab"]["with-it"], root["ab"]
    site.commit()

    assert site.deleted() == ["/ab", "/a/replaced", "/a/x~1y", "/ab/first"]
    assert site.deleted("/a") == ["/a/replaced", "/a/x~1y"]
    assert [row["container"] for row in site.rows("deleted", "/ab")] == ["/", None]
    assert site.deleted("/tool/catalog") == ["/tool/catalog/entry"]
    notes = site.run("object", "deleted", "/ab/with-it").stderr
    assert "/ab was deleted" in notes and "Looked back to" in notes
    assert "begins with a slash" in site.run("object", "deleted", "a", status=1).stderr
    for command in "get", "list":
        assert "does not reach back" in site.run("object", command, "/", "--at", gone, status=1).stderr


@both_modes
def test_what_undelete_or_rollback_brings_back_leaves_the_list(site):
    site.root["folder"] = folder = OOBTree(things(*"abcdefghij"))
    whole = site.commit()
    folder.clear()
    site.commit()

    at = site.rows("deleted", "/folder/c")[0]["at"]
    assert undelete(folder, "c", at=at).title == "c"
    site.commit()
    assert site.deleted() == [f"/folder/{name}" for name in "abdefghij"]
    site.run("rollback", "--to", whole, "--yes")
    assert site.deleted() == []


def test_a_user_who_may_only_read_gets_an_answer_or_the_reason(site, database):
    site.root["page"] = Thing()
    then = site.commit()
    del site.root["page"]
    site.commit()
    site.dsn = make_conninfo(database.dsn, options="-c default_transaction_read_only=on")
    assert site.deleted() == ["/page"]
    assert "connect to the primary" in site.run("object", "get", "/page", "--at", then, status=1).stderr


def test_schema_version_1_will_do(start_daemon, clients, database):
    database.sql((ROOT / "tests/operations/released/schema-1.sql").read_text("utf-8"))
    site = Site(clients.connection(start_daemon()), database.dsn)
    site.root["folder"] = PersistentMapping(things("page"))
    site.commit()
    del site.root["folder"]["page"]
    site.commit()

    [row] = site.rows("deleted", "/folder")
    assert [item["key"] for item in site.rows("list", "/folder", "--at", row["at"])] == ["page"]
    assert "from version 1 to" in site.run("migrate").stdout


def walk(folder, path=""):
    """{thing: (path, folder)} for all below a folder."""
    found = {}
    for name, thing in folder._tree.items():
        found |= {thing: (f"{path}/{name}", folder), **walk(thing, f"{path}/{name}")}
    return found


@pytest.mark.parametrize(("mode", "seed"), [("free", 1), ("preserving", 2), ("free", 3)], indirect=["mode"])
def test_random_histories_agree_with_a_walk_after_each_commit(site, seed):
    chance = random.Random(seed)
    site.root["top"] = top = Thing(_tree=OOBTree())
    then, before, expected, detached = site.commit(), {}, {}, []
    for _ in range(60):
        for _ in range(chance.randint(1, 3)):
            here = walk(top)
            folder = chance.choice([top, chance.choice([top, *here])])
            action = chance.choice(["add"] * 4 + ["delete"] * 4 + ["move", "move", "undelete", "undelete", "clear"])
            name = uuid.UUID(int=chance.getrandbits(128)).hex[:8]
            if action == "add":
                folder._tree.update({f"{name}{n}": Thing(_tree=OOBTree()) for n in range(chance.randint(1, 12))})
            elif action == "undelete" and detached:
                folder._tree[name] = detached.pop(chance.randrange(len(detached)))
            elif action == "clear":
                folder._tree.clear()
            elif action in ("delete", "move") and here:
                thing = chance.choice(list(here))
                path, parent = here[thing]
                del parent._tree[path.rsplit("/", 1)[1]]
                if action == "move" and folder in {top, *walk(top)}:
                    folder._tree[name] = thing
                else:
                    detached.append(thing)
        now, after = site.commit(), walk(top, "/top")
        expected = {thing: row for thing, row in expected.items() if thing not in after}
        for thing, (path, parent) in before.items():
            if thing not in after and (parent is top or parent in after):
                expected[thing] = path, then
        then, before = now, after

    assert len(expected) > 10
    assert sorted((row["path"], row["at"]) for row in site.rows("deleted")) == sorted(expected.values())
