"""The oldest client that the daemon serves, from a virtualenv of its own."""

import subprocess
from pathlib import Path

import pytest

from harness.postgres import ROOT
from harness.waiting import PATIENCE

PYTHON = ROOT / ".build" / "zeo52-venv" / "bin" / "python"


@pytest.mark.long
def test_a_zeo_52_client_works(daemon, protocol, database, tmp_path):
    assert PYTHON.exists(), "run `make zeo52-venv`"
    script = Path(__file__).with_name("zeo52_smoke.py")
    subprocess.run([PYTHON, script, str(daemon.address[1]), protocol], cwd=tmp_path, timeout=PATIENCE, check=True)
    assert database.value("SELECT state->'data'->>'title' FROM object_state WHERE zoid = 0") == "while away"
