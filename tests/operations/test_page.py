"""The status page, in headless Chromium. PGJSONB_SCREENSHOT names a file to keep its picture in."""

import html
import os
import re
import subprocess
import tempfile
import time

import pytest
from BTrees.Length import Length
from BTrees.OOBTree import OOBTree
from persistent.list import PersistentList
from persistent.mapping import PersistentMapping

from harness.servers import program
from harness.waiting import PATIENCE

pytestmark = [pytest.mark.long, pytest.mark.client("shim")]

MARKUP = '<img src=x onerror="document.title=1"><b>bold</b>'
QUIET = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"  # noqa: E501


@pytest.fixture
def browse(tmp_path):
    def browse(daemon, fragment="", *flags):
        command = [program("chromium"), "--headless", *QUIET.split(), "--virtual-time-budget=3000", "--dump-dom"]
        command += [f"--user-data-dir={tempfile.mkdtemp(dir=tmp_path)}", "--no-proxy-server", *flags]
        command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        command += ["--no-sandbox"] if os.geteuid() == 0 else []
        url = f"http://{daemon.http}/{html.unescape(fragment)}"
        return subprocess.run([*command, url], capture_output=True, text=True, timeout=PATIENCE, check=True).stdout

    return browse


def part(page, name):
    return re.search(rf'<(\w+)[^>]* id="{name}".*?</\1>', page, re.DOTALL)[0]


def links(page, name):
    return re.findall(r'href="(#[^"]+)"', part(page, name))


def test_references_and_revisions_can_be_followed_and_stored_text_stays_text(start_daemon, clients, browse):
    daemon = start_daemon("--http", "127.0.0.1:0")
    db = clients.db(daemon, client_label=MARKUP)
    with db.transaction() as connection:
        connection.root.page = PersistentMapping(title="First")
    with db.transaction(MARKUP) as connection:
        connection.root.page["title"] = MARKUP

    [to_child] = links(browse(daemon), "state")
    child = browse(daemon, to_child)
    for name in "state", "revisions", "clients":
        assert "&lt;b&gt;bold&lt;/b&gt;" in part(child, name)
    assert "<img" not in child and "<b>" not in child
    assert "object=0x00" in links(child, "referrers")[0]
    assert '"First"' in part(browse(daemon, links(child, "revisions")[1]), "state")
    assert not re.search(r'(src|href)="(\w+:)?//', child)


def test_the_page_shows_a_site_at_work(start_daemon, clients, browse, tmp_path):
    daemon = start_daemon("--http", "127.0.0.1:0")
    writers = [clients.connection(daemon, client_label=f"zope-{n}", cache_size=1000) for n in (1, 2, 3)]
    with writers[0].transaction_manager:
        writers[0].root().update(news=OOBTree(), visits=Length(), title="Intranet")
    picture, started = os.environ.get("PGJSONB_SCREENSHOT"), time.monotonic()
    while (seconds := time.monotonic() - started) < (40 if picture else 3):  # the plots take a sample each second
        for writer in writers:
            writer.transaction_manager.begin()
            writer.cacheMinimize()
            writer.root.visits.change(1)
        news = writers[0].root.news
        news[seconds] = PersistentMapping(title="News", tags=PersistentList(["new"]))
        for writer in writers:
            writer.transaction_manager.commit()
    flags = f"--screenshot={picture or tmp_path / 'page.png'}", "--window-size=1200,900", "--hide-scrollbars"
    page = browse(daemon, "", *flags)
    assert "hidden" in part(page, "problem")
    assert "zope-3" in part(page, "clients") and "BTrees.Length.Length" in part(page, "contended")
    assert "persistent.list.PersistentList" in part(page, "classes")
    peaks = re.findall(r"peak ([\d.,]+)", part(page, "plots"))
    assert len(peaks) == 4 and "0" not in peaks
