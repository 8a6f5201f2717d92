import pytest

from harness.daemons import run_command


@pytest.fixture
def command(database):
    """command(*args) runs a subcommand on `database`, and returns its output; with status=1, its complaint."""

    def run(*args, status=0, **options):
        done = run_command(args[0], *args[1:], env={"PGJSONB_DSN": database.dsn}, **options)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stderr if status else done.stdout

    return run


@pytest.fixture
def connection(start_daemon, clients):
    return clients.connection(start_daemon("--history-mode", "preserving"))
