"""Fixtures for every suite. docs/development.md lists them."""

import itertools
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from harness.clients import CLIENT_KINDS, Clients
from harness.daemons import Daemon
from harness.plone import Plone
from harness.postgres import Postgres, running_postgres
from harness.s3 import running_s3

SERVER_DSN = pytest.StashKey[str]()
DAEMONS = pytest.StashKey[list]()
LOG_TAIL = 20_000


def server_dsn(config):
    """Start the run's one PostgreSQL, unless this is a worker, which is handed it."""
    if hasattr(config, "workerinput"):
        return config.workerinput["postgres"]
    if SERVER_DSN not in config.stash:
        stack = ExitStack()
        config.add_cleanup(stack.close)
        config.stash[SERVER_DSN] = stack.enter_context(running_postgres())
    return config.stash[SERVER_DSN]


@pytest.hookimpl(optionalhook=True)
def pytest_configure_node(node):
    node.workerinput["postgres"] = server_dsn(node.config)


def pytest_collection_modifyitems(config, items):
    """Drop the runs that a `client` mark rules out. The mark nearest to the test counts."""
    kept, dropped = [], []
    for item in items:
        kind = item.callspec.params.get("client_kind") if hasattr(item, "callspec") else None
        mark = item.get_closest_marker("client")
        if mark and not (mark.args and set(mark.args) <= set(CLIENT_KINDS)):
            raise pytest.UsageError(f"{item.nodeid}: the client mark takes names among {list(CLIENT_KINDS)}")
        (dropped if kind and mark and kind not in mark.args else kept).append(item)
    config.hook.pytest_deselected(items=dropped)
    items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.failed:
        for daemon in item.stash.get(DAEMONS, []):
            if daemon.log_path.exists():
                report.sections.append((f"log of {daemon.directory.name}", daemon.log[-LOG_TAIL:]))
    return report


@pytest.fixture(scope="session")
def postgres(pytestconfig):
    return Postgres(server_dsn(pytestconfig))


@pytest.fixture
def new_database(postgres):
    """new_database() makes one more database; it takes the options of CREATE DATABASE."""
    with ExitStack() as stack:
        yield lambda *options: stack.enter_context(postgres.database(*options))


@pytest.fixture
def database(new_database):
    return new_database()


@pytest.fixture
def short_tmp_path():
    """A directory with room for a socket's name, and no private parent."""
    path = Path(tempfile.mkdtemp(prefix="pgjsonb-", dir="/tmp"))
    yield path
    shutil.rmtree(path)


@pytest.fixture
def s3(tmp_path):
    """An S3 server with an empty bucket. Daemons reach it with `*s3.flags()`."""
    with running_s3(tmp_path / "s3") as server:
        yield server


@pytest.fixture
def new_daemon(request, database, tmp_path, short_tmp_path):
    """new_daemon(*flags, **options) is a Daemon, not yet started, on `database` unless dsn= says otherwise."""
    # The directories are named above so that they outlive the daemons that use them.
    if "s3" in request.fixturenames:
        request.getfixturevalue("s3")  # and so does the bucket
    numbers = itertools.count(1)
    with ExitStack() as stack:

        def new(*flags, dsn=database.dsn, **options):
            daemon = Daemon(tmp_path / f"daemon-{next(numbers)}", dsn, flags, **options)
            request.node.stash.setdefault(DAEMONS, []).append(daemon)
            stack.callback(daemon.close)
            return daemon

        yield new


@pytest.fixture
def start_daemon(new_daemon):
    """Like new_daemon, and the daemon is listening."""
    return lambda *flags, **options: new_daemon(*flags, **options).start()


@pytest.fixture
def daemon(start_daemon):
    return start_daemon()


@pytest.fixture(params=CLIENT_KINDS)
def client_kind(request):
    return CLIENT_KINDS[request.param]


@pytest.fixture
def clients(client_kind, tmp_path, new_daemon):
    """The client factory. It names new_daemon so that clients close before daemons stop."""
    clients = Clients(client_kind, tmp_path)
    yield clients
    clients.close()


@pytest.fixture
def spawn_plone(clients, tmp_path):
    """spawn_plone(daemon) starts a Plone with empty caches, so all that it shows comes from the daemon."""
    numbers = itertools.count(1)
    instances = []

    def spawn(daemon):
        home = tmp_path / f"plone-{next(numbers)}"
        instances.append(Plone(home, clients.section(daemon, home / "blobs")))
        return instances[-1]

    yield spawn
    for plone in instances:
        plone.stop()
    errors = [plone.log for plone in instances if "\nERROR " in plone.log or "\nCRITICAL " in plone.log]
    assert not errors, "Plone logged an error:\n" + "\n".join(errors)
