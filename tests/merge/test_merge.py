"""Conflicts that the daemon settles itself, and the one step past them."""

import datetime

import pytest
from BTrees.IIBTree import IITreeSet
from BTrees.Length import Length
from BTrees.OOBTree import OOBTree
from persistent.mapping import PersistentMapping
from ZODB.POSException import ConflictError


@pytest.fixture
def race(daemon, clients):
    """race(obj, first, second) commits two edits of one revision.

    It returns the object as a third client sees it, and how many conflicts the second had to resolve.
    """

    def run(obj, first, second):
        winner = clients.connection(daemon)
        winner.root.obj = obj
        winner.transaction_manager.commit()

        loser = clients.connection(daemon)
        storage = loser.db().storage
        resolve, asked = storage.tryToResolveConflict, []
        storage.tryToResolveConflict = lambda *args: asked.append(args) or resolve(*args)
        second(loser.root.obj)
        first(obj)
        winner.transaction_manager.commit()
        loser.transaction_manager.commit()
        return clients.connection(daemon).root.obj, len(asked)

    return run


def test_lengths_add_up_in_the_daemon(race):
    length, asked = race(Length(10), lambda n: n.change(5), lambda n: n.change(-2))
    assert (length(), asked) == (13, 0)


def test_sets_merge_in_the_daemon(race):
    members, asked = race(IITreeSet([1, 2]), lambda s: s.remove(2), lambda s: s.add(3))
    assert (list(members), asked) == ([1, 3], 0)


def test_a_merged_tree_keeps_both_references_and_is_json(race, database):
    tree, asked = race(
        OOBTree({"a": PersistentMapping(n=0)}),
        lambda t: t.insert("b", PersistentMapping(n=1)),
        lambda t: t.insert("c", PersistentMapping(n=2)),
    )
    assert ({key: value["n"] for key, value in tree.items()}, asked) == ({"a": 0, "b": 1, "c": 2}, 0)
    [(state, refs, raw)] = database.sql("SELECT state, refs, raw FROM object_state WHERE class_name = 'OOBTree'")
    assert raw is None
    assert [key for key, _ in state["@kv"]] == ["a", "b", "c"]
    assert sorted(refs) == sorted(int.from_bytes(value._p_oid, "big") for value in tree.values())


def test_a_refusal_reaches_the_client_with_its_reason(race):
    with pytest.raises(ConflictError, match="inserted the same key"):
        race(OOBTree(a=0), lambda t: t.insert("b", 1), lambda t: t.insert("b", 2))


def test_keys_that_only_python_can_order_are_merged_by_the_client(race):
    days = [datetime.date(2020, 1, n) for n in (1, 2, 3)]
    tree, asked = race(OOBTree({days[0]: 0}), lambda t: t.insert(days[2], 2), lambda t: t.insert(days[1], 1))
    assert (list(tree), asked) == (days, 1)
