"""The real databases of PGJSONB_CORPUS."""

import gzip
import html
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from transfer_files import Site, digest

from harness.plone import Plone

CORPUS = os.environ.get("PGJSONB_CORPUS")
PATTERNS = "*.fs", "*.fs.gz", "*.tar.xz"
DATABASES = sorted(str(p.relative_to(CORPUS)) for each in PATTERNS for p in Path(CORPUS).rglob(each)) if CORPUS else []

pytestmark = [
    pytest.mark.long,
    pytest.mark.timeout(1800),
    pytest.mark.skipif(not CORPUS, reason="PGJSONB_CORPUS names no folder of databases"),
]


def unpack(name, directory):
    """Return what to import, and the same as a file that ZODB reads."""
    path, site = Path(CORPUS, name), Site.at(directory)
    if name.endswith(".tar.xz"):
        subprocess.run(["tar", "-xf", path, "-C", directory], check=True)
        return site.path, site
    with (gzip.open if name.endswith(".gz") else open)(path, "rb") as source, site.path.open("wb") as copy:
        shutil.copyfileobj(source, copy)
    return path, site


@pytest.mark.parametrize("mode", ["free", "preserving"])
@pytest.mark.parametrize("name", DATABASES)
def test_a_database_goes_in_and_out(target, tmp_path, name, mode):
    source, site = unpack(name, tmp_path / "site")
    target.load(source, "--history-mode", mode)
    target.succeed("verify", source)
    assert target.check()["damage"] == 0
    (target.assert_holds if mode == "preserving" else target.assert_holds_newest)(site)


@pytest.mark.client("stock")
def test_the_plone_6_site_runs_after_its_import(target, start_daemon, clients, tmp_path):
    source, site = unpack("plone6/site.tar.xz", tmp_path / "site")
    target.load(source)
    blobs = {digest(path.read_bytes()) for path in site.blobs.rglob("*.blob")}
    plone = Plone(tmp_path / "plone", clients.section(start_daemon(), tmp_path / "plone" / "blobs"))
    try:
        plone.wait_ready().api("POST", "/site/@addons/plone.restapi/install")

        def search(query):
            items = plone.api("GET", f"/site/@search?b_size=1000&{query}")["items"]
            return [(item["@id"].removeprefix(plone.url), item["title"]) for item in items]

        documents, images = search("portal_type=Document"), search("portal_type=Image")
        assert documents and images
        for path, title in documents[:5]:
            assert title in html.unescape(plone.get(path).decode())
        for path, _ in images:
            assert digest(plone.get(f"{path}/@@download/image")) in blobs

        plone.api("POST", "/site", {"@type": "Document", "id": "moved", "title": "Quince marmalade"})
        assert search("SearchableText=quince+marmalade") == [("/site/moved", "Quince marmalade")]
    finally:
        plone.stop()
    assert not re.search("^(ERROR|CRITICAL) ", plone.log, re.MULTILINE), plone.log
    assert target.check()["damage"] == 0
