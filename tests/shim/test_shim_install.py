"""One `pip install` into a new virtualenv, outside the checkout, is the whole installation."""

import os
import subprocess
import sys

import pytest

from harness.daemons import environment
from harness.postgres import ROOT

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

USE = """
import importlib.resources, subprocess, sys
import ZODB, ZODB.config, zodburi
assert (importlib.resources.files("pgjsonb_client") / "py.typed").is_file()
dsn, socket = sys.argv[1:]

db = ZODB.DB(ZODB.config.storageFromString(f"%import pgjsonb_client\\n<pgjsonb>\\ndsn {dsn}\\n</pgjsonb>"))
with db.transaction() as connection:
    connection.root.title = "Installed"
db.close()

flags = "--stop-with-stdin", "--dsn", dsn, "--listen", socket
daemon = subprocess.Popen(["pgjsonb-storaged", "serve", *flags], stdin=subprocess.PIPE)
factory, options = zodburi.resolve_uri(f"pgjsonb://{socket}?connection_pool_size=3")
db = ZODB.DB(factory(), **options)
print(db.open().root.title, db.getPoolSize())
db.close()
daemon.terminate()
sys.exit(daemon.wait())
"""


def run(*command, cwd, **env):
    outside = {name: value for name, value in environment(env).items() if name != "PYTHONPATH"}
    return subprocess.run(command, cwd=cwd, env=outside, check=True, text=True, stdout=subprocess.PIPE).stdout


@pytest.fixture
def install(tmp_path, short_tmp_path, database):
    def install_and_use(*requirements):
        scripts = tmp_path / "venv" / "bin"
        run(sys.executable, "-m", "venv", scripts.parent, cwd=tmp_path)
        run(scripts / "pip", "install", "--quiet", "--no-compile", "zodburi==3.0.0", *requirements, cwd=tmp_path)
        # With nothing else on the path: no Go, and no other daemon.
        used = run(scripts / "python", "-c", USE, database.dsn, short_tmp_path / "s", cwd=tmp_path, PATH=str(scripts))
        assert used == "Installed 3\n"
        assert database.value("SELECT state->'data'->>'title' FROM object_state WHERE zoid = 0") == "Installed"

    return install_and_use


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Built from an sdist, which must therefore be complete."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "venv", "venv", cwd=folder)
    run("venv/bin/pip", "install", "--quiet", "build", cwd=folder)
    run("venv/bin/python", "-m", "build", "--outdir", folder, ROOT / "python-shim", cwd=folder)
    [path] = folder.glob("*.whl")
    assert not path.name.endswith("-any.whl")
    return path


def test_from_a_wheel(install, wheel):
    install(wheel)


def test_beside_the_oldest_zodb_and_zeo(install, wheel):
    install(wheel, "ZODB==5.8.0", "ZEO==5.2.0")


def test_from_a_git_url(install, tmp_path):
    """A repository of the tracked files as they are now, so that uncommitted changes are tested too."""
    repository = tmp_path / "repository"
    run("git", "init", "--quiet", repository, cwd=tmp_path)
    git = "git", f"--git-dir={repository}/.git", f"--work-tree={ROOT}"
    tracked = [name for name in run("git", "ls-files", "-z", cwd=ROOT).split("\0") if os.path.isfile(ROOT / name)]
    run(*git, "add", "--", *tracked, cwd=ROOT)
    run(*git, "-c", "user.name=test", "-c", "user.email=test@localhost", "commit", "--quiet", "-m", "Test", cwd=ROOT)
    install(f"git+{repository.as_uri()}#subdirectory=python-shim")
