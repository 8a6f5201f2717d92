from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

from harness.proxy import DatabaseProxy, Proxy


@pytest.fixture
def start_pair(start_daemon):
    """start_pair(*flags) is two listening daemons on `database`."""
    return lambda *flags: (start_daemon(*flags), start_daemon(*flags))


@pytest.fixture
def new_proxy():
    """new_proxy(address) is a Proxy that is closed when the test ends."""
    with ExitStack() as stack:
        yield lambda *args: stack.enter_context(closing(Proxy(*args)))


@pytest.fixture
def database_proxy(database):
    """Name it before start_daemon, so that it outlasts the daemons."""
    with closing(DatabaseProxy(database)) as proxy:
        yield proxy


@pytest.fixture
def background():
    """background(function, *args) is a Future. One that is stuck does not hold up a failed test."""
    pool = ThreadPoolExecutor(16)
    yield pool.submit
    pool.shutdown(wait=False)
