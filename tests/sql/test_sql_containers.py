"""Items, paths and referrers."""

import re
import uuid

import psycopg
import pytest
from BTrees.IIBTree import IITreeSet
from BTrees.IOBTree import IOBTree
from BTrees.OOBTree import OOBTree
from persistent.list import PersistentList
from persistent.mapping import PersistentMapping
from sql_things import Thing, store
from ZODB.utils import u64

from harness.postgres import ROOT

pytestmark = pytest.mark.client("shim")


def zoid(thing):
    return u64(thing._p_oid)


def test_btree_items_gives_every_bucket_in_order(connection, database):
    trees = {
        "deep": OOBTree({f"k{n}": n for n in range(20_000)}),
        "small": IOBTree({2: "b", 1: "a"}),
        "empty": OOBTree(),
        "members": IITreeSet(range(500)),
    }
    for name, tree in store(connection, **trees).items():
        want = [(key, None) for key in trees[name]] if name == "members" else list(trees[name].items())
        assert database.sql("SELECT key, value FROM zodb.btree_items(%s)", tree) == want


def test_paths_lead_to_objects_and_back(connection, database):
    names = [f"{prefix}{n}" for prefix in ("Z", "a", "é", "\U0001f600", "\uffee") for n in range(60)]
    folder = Thing(_tree=OOBTree({name: Thing() for name in [*names, "a/b", "~1", "it's"]}))
    classic = Thing(_objects=({"id": "child", "meta_type": "Folder"},), child=folder, hidden=Thing())
    mixed = PersistentMapping({1: PersistentList([Thing(), "plain"]), "site": classic})
    mixed["loop"] = mixed
    store(connection, top=mixed, ids=IOBTree({n: Thing() for n in range(200)}))
    paths = {
        "/": connection.root(),
        "/top": mixed,
        "/top/1/0": mixed[1][0],
        "/ids/150": connection.root.ids[150],
        "/top/site/child/a~1b": folder._tree["a/b"],
        "/top/site/child/~01": folder._tree["~1"],
        **{f"/top/site/child/{name}": folder._tree[name] for name in [*names, "it's"]},
    }
    found = database.sql("SELECT zodb.traverse(p), zodb.path(zodb.traverse(p)) FROM unnest(%s::text[]) p", list(paths))
    assert found == [(zoid(thing), path) for path, thing in paths.items()]
    assert set(database.sql("SELECT zoid, path FROM zodb.walk('/')")) >= set(found)
    assert database.sql("SELECT path FROM zodb.walk('/top/', 1) ORDER BY 1") == [("/top",), ("/top/1",), ("/top/site",)]

    assert database.value("SELECT zodb.traverse('/top/site/hidden')") == zoid(classic.hidden)
    assert database.sql("SELECT zodb.traverse('/top/nothing/more'), zodb.path(99999)") == [(None, None)]
    items = database.sql("SELECT key, zodb.as_text(value), zoid FROM zodb.items(%s)", zoid(mixed[1]))
    assert items == [("0", None, zoid(mixed[1][0])), ("1", "plain", None)]
    assert database.sql("SELECT zoid FROM zodb.referrers(%s)", zoid(folder)) == [(zoid(classic),)]


def test_the_documented_grant_reads_everything_and_stops_no_commit(connection, database, postgres):
    thing = store(connection, thing=Thing(title="t"))["thing"]
    role = f"analyst_{uuid.uuid4().hex}"
    grant = re.search(r"```sql\n(CREATE ROLE analyst.*?)```", (ROOT / "docs" / "sql.md").read_text(), re.DOTALL)[1]
    database.sql(grant.replace("analyst", role).replace("TO zope", "TO CURRENT_USER"))
    try:
        with database.connect(guarded=True) as sql:
            sql.execute(f"SET ROLE {role}")
            assert sql.execute("SELECT zodb.path(zodb.traverse('/thing'))").fetchall() == [("/thing",)]
            assert (thing,) in sql.execute("SELECT zoid FROM zodb.revisions").fetchall()
            for view in "class_sizes", "transactions", "blob_history", "class_attributes":
                sql.execute(f"SELECT * FROM zodb.{view}")
            sql.execute("SET pgjsonb.writer = on")
            for statement in "DELETE FROM object_state", "SELECT pg_advisory_lock(0)":
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    sql.execute(statement)
        store(connection, another=Thing())
    finally:
        database.sql(f"DROP OWNED BY {role}")
        postgres.execute(f"DROP ROLE {role}")
