import logging
from contextlib import ExitStack, closing

import pytest

from harness.servers import Cluster


@pytest.fixture
def stack(short_tmp_path):
    """Name it before start_daemon, so that what it holds outlasts the daemons."""
    logging.disable(logging.CRITICAL)  # the clients report every fault at length
    with ExitStack() as stack:
        stack.callback(logging.disable, logging.NOTSET)
        yield stack


@pytest.fixture
def new_cluster(stack, short_tmp_path):
    """The operating system survives every fault here, so fsync would only slow recovery down."""

    def new(name, *settings, **options):
        return stack.enter_context(closing(Cluster(short_tmp_path / name, "fsync=off", *settings, **options)))

    return new


@pytest.fixture
def cluster(new_cluster):
    # The daemon must not depend on the server's own setting.
    cluster = new_cluster("primary", "synchronous_commit=off", "max_wal_size=64MB")
    cluster.start()
    return cluster
