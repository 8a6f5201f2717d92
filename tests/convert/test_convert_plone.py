"""The Plone 6 site of PGJSONB_CORPUS. With pytest's -s, it prints how long each way took."""

import os
import subprocess
import time
from pathlib import Path

import pytest
from convert_contents import records
from convert_steps import PRESERVING, convert, filestorage, shim

CORPUS = os.environ.get("PGJSONB_CORPUS")

pytestmark = [pytest.mark.long, pytest.mark.skipif(not CORPUS, reason="PGJSONB_CORPUS names no folder of databases")]


def timed(what, source, destination):
    start = time.monotonic()
    convert(source, destination)
    print(f"{what}: {time.monotonic() - start:.1f} s")


def test_plone_goes_in_and_out_with_every_record_and_blob(start_daemon, tmp_path):
    site, out = filestorage(tmp_path / "site"), filestorage(tmp_path / "out")
    subprocess.run(["tar", "-xf", Path(CORPUS, "plone6", "site.tar.xz"), "-C", tmp_path / "site"], check=True)
    inside = shim(start_daemon(*PRESERVING))
    timed("in", site, inside)
    timed("out", inside, out)
    expected = site.contents()
    blobs = [record for record in records(expected) if record["blob"]]
    assert (len(expected), len(records(expected)), len(blobs)) == (414, 82_525, 102)
    for copied, original in zip(out.contents(), expected, strict=True):
        assert copied == original
