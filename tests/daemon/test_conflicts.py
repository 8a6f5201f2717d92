from concurrent.futures import ThreadPoolExecutor

import pytest
from BTrees.Length import Length
from BTrees.OOBTree import OOBTree
from persistent import Persistent
from persistent.mapping import PersistentMapping
from ZODB.POSException import ConflictError


class HighScore(Persistent):
    """Only Python knows how to merge this."""

    points = 0

    def _p_resolveConflict(self, old, committed, new):
        return {"points": max(committed["points"], new["points"])}


@pytest.fixture
def race(daemon, clients):
    """race(obj, a, b) applies both changes to one revision. It returns obj as the loser and a newcomer see it."""

    def run(obj, first_change, second_change):
        first = clients.connection(daemon)
        first.root.obj = obj
        first.transaction_manager.commit()
        second = clients.connection(daemon)
        first_change(first.root.obj)
        second_change(second.root.obj)
        first.transaction_manager.commit()
        second.transaction_manager.commit()
        return second.root.obj, clients.connection(daemon).root.obj

    return run


def test_lengths_add_up(race, database):
    views = race(Length(10), lambda n: n.change(1), lambda n: n.change(5))
    assert [length() for length in views] == [16, 16]
    assert database.value("SELECT state FROM object_state WHERE class_name = 'Length'") == 16


def test_different_keys_of_a_btree_merge(race, database):
    views = race(OOBTree({"m": 0}), lambda t: t.update({"a": 1}), lambda t: t.update({"z": PersistentMapping(n=2)}))
    assert [dict(tree) for tree in views] == [{"a": 1, "m": 0, "z": {"n": 2}}] * 2
    assert database.value("SELECT cardinality(refs) FROM object_state WHERE class_name = 'OOBTree'") == 1


def test_the_same_key_of_a_btree_conflicts(race):
    with pytest.raises(ConflictError):
        race(OOBTree({"m": 0}), lambda t: t.update({"m": 1}), lambda t: t.update({"m": 2}))


def test_an_application_resolves_its_own_conflicts(race, database):
    views = race(HighScore(), lambda s: setattr(s, "points", 9), lambda s: setattr(s, "points", 4))
    assert [score.points for score in views] == [9, 9]
    assert database.value("SELECT state FROM object_state WHERE class_name = 'HighScore'") == {"points": 9}


def test_no_update_is_lost_across_daemons(start_daemon, clients):
    daemons = [start_daemon(), start_daemon("--msgpack")]
    with clients.db(daemons[0]).transaction() as connection:
        connection.root.merged, connection.root.retried = Length(), PersistentMapping(n=0)

    def count(connection):
        for _ in range(15):
            with connection.transaction_manager:
                connection.root.merged.change(1)
            for attempt in connection.transaction_manager.attempts(1000):
                with attempt:
                    connection.root.retried["n"] += 1

    with ThreadPoolExecutor() as pool:
        list(pool.map(count, [clients.connection(daemon) for daemon in daemons * 2]))
    root = clients.connection(daemons[1]).root
    assert (root.merged(), root.retried["n"]) == (60, 60)
