"""pgjsonb_client.search."""

import datetime as dt

import pytest
import ZODB
from sql_things import Thing, store

from pgjsonb_client import search

pytestmark = pytest.mark.client("shim")


def test_it_finds_live_objects_by_class_and_content_in_order(connection):
    author, day = Thing(), dt.date(2025, 1, 1)
    things = [Thing(n=n, author=author, on=day - dt.timedelta(n), info={"name": f"it's {n}"}) for n in (10, 9, 100)]
    store(connection, **{f"t{n}": thing for n, thing in enumerate(things)})
    ten, nine, hundred = things
    assert search(connection, Thing, {"author": author}, order_by="n") == [nine, ten, hundred]
    assert search(connection, "Thing", order_by="on", descending=True, limit=2) == [nine, ten]
    assert search(connection, "sql_things.Thing", order_by=["info", "name"]) == [ten, hundred, nine, author]
    assert search(connection, contains={"on": nine.on, "info": {"name": "it's 9"}}) == [nine]
    assert search(connection, contains='{"n": 100}') == [hundred]
    assert search(connection, "Thing' OR true --") == search(connection, "other.Thing") == []
    with pytest.raises(Exception, match="json"):
        search(connection, contains="{")
    with pytest.raises(ValueError, match="not in this database"):
        search(connection, contains={"author": Thing()})


def test_it_answers_for_the_connections_snapshot(daemon, clients):
    writer = clients.connection(daemon)
    store(writer, first=Thing(state="draft"))
    reader = clients.connection(daemon, server_sync=True)
    writer.root.first.state = "published"
    store(writer, second=Thing(state="draft"))
    assert search(reader, Thing, {"state": "draft"}) == [reader.root.first]
    assert reader.root.first.state == "draft"
    reader.transaction_manager.begin()
    assert search(reader, Thing, {"state": "draft"}) == [reader.root.second]


def test_it_names_the_storage_that_it_needs():
    with pytest.raises(TypeError, match="pgjsonb_client"):
        search(ZODB.connection(None), Thing)
