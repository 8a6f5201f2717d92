"""ZEO's generic tests want a KeyError from an ended iterator. One that the daemon closed must say why instead."""

import pytest
from ZEO.Exceptions import ServerException

OPEN_ITERATORS = 64


def test_an_iterator_closed_to_make_room_says_so(daemon, clients):
    storage = clients.db(daemon).storage
    oldest, *others = (storage.iterator() for _ in range(OPEN_ITERATORS + 1))
    with pytest.raises(ServerException, match=f"keeps its {OPEN_ITERATORS} newest"):
        next(oldest)
    assert {next(iterator).tid for iterator in others} == {storage.lastTransaction()}
