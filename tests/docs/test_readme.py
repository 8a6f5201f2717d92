"""The README's commands and examples work as they are written."""

import re
import shlex
import subprocess
from contextlib import closing

import pytest
import ZODB
import ZODB.config
from persistent import Persistent
from ZODB.blob import Blob
from ZODB.FileStorage import FileStorage

from harness.daemons import Daemon, run_command
from harness.postgres import ROOT

README = (ROOT / "README.md").read_text()


class Document(Persistent):
    def __init__(self, title):
        self.title, self.file = title, Blob(title.encode())


def blocks(language):
    return re.findall(rf"^```{language}\n(.*?)^```", README, re.DOTALL | re.MULTILINE)


def commands(program):
    lines = (shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines())
    return [words[1:] for words in lines if words[0] == program]


def add(db, title):
    with closing(db), db.transaction() as connection:
        connection.root()[title] = Document(title)


def test_it_is_short_and_has_no_command_that_is_not_tried():
    assert len(README.splitlines()) < 150
    assert len(commands("make")) + len(commands("bin/pgjsonb-storaged")) == "".join(blocks("sh")).count("\n")


def test_its_make_targets_exist():
    """.ci/run runs them, and this test is part of one."""
    targets = {target for [target] in commands("make")} | set(re.findall(r"`make ([a-z-]+)`", README))
    assert {"demo", "test"} <= targets
    subprocess.run(["make", "--dry-run", *targets], cwd=ROOT, check=True, capture_output=True)


@pytest.mark.filterwarnings("ignore:The .class")
def test_a_site_moves_in_is_served_queried_and_packed_and_moves_out(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "var" / "filestorage").mkdir(parents=True)
    add(ZODB.DB(FileStorage("var/filestorage/Data.fs", blob_dir="var/blobstorage")), "Imported")

    def run(arguments):
        ran = run_command(*arguments, cwd=tmp_path, timeout=120)
        assert ran.returncode == 0, ran.stderr
        return ran.stdout

    move_in, verify, (serve, *flags), *beside = commands("bin/pgjsonb-storaged")
    run(move_in)
    run(verify)
    assert serve == "serve"
    with closing(Daemon(tmp_path, None, flags, data_dir=None).start()) as daemon:
        [shim] = (block.replace("127.0.0.1:8100", daemon.endpoint) for block in blocks("zconfig"))
        stock = shim.replace("%import pgjsonb_client", "").replace("pgjsonb", "zeoclient")
        for title, config in ("Shim", shim), ("Stock", stock):  # less what only Zope understands
            add(ZODB.config.databaseFromString(config.replace("zodb_db", "zodb").replace("mount-point /", "")), title)
        printed = {arguments[0]: run(arguments) for arguments in beside}

    titles = {"Imported", "Shim", "Stock"}
    assert "Read 1 full backup" in printed["backup"]
    assert titles <= set(printed["query"].split())
    with closing(ZODB.DB(FileStorage("out/Data.fs", blob_dir="out/blobstorage"))) as db, db.transaction() as connection:
        assert set(connection.root()) == titles
        for document in connection.root().values():
            with document.file.open() as file:
                assert file.read() == document.title.encode()
