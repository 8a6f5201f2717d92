"""The life of a Plone site on the daemon and its embedded PostgreSQL."""

import html
import json
import random
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.plone import create_site, png, search, upload
from harness.waiting import wait_until

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]

DOCUMENTS = {f"page-{n}": (f"Grüße Nummer {n}", f"<p>Paragraph {n} on marmalade, 橙.</p>") for n in range(3)}
IMAGES = {f"image-{n}.png": png(n) for n in range(2)}
FILES = {f"file-{size}.bin": random.Random(size).randbytes(size) for size in (10, 3_000_000)}


def add_content(plone):
    for name, (title, text) in DOCUMENTS.items():
        body = {"content-type": "text/html", "encoding": "utf-8", "data": text}
        plone.api("POST", "/Plone", {"@type": "Document", "id": name, "title": title, "text": body})
    for name, data in IMAGES.items():
        plone.api("POST", "/Plone", {"@type": "Image", "id": name, "image": upload(name, data, "image/png")})
    for name, data in FILES.items():
        file = upload(name, data, "application/octet-stream")
        plone.api("POST", "/Plone", {"@type": "File", "id": name, "file": file})


def check_content(plone):
    assert b"Test site" in plone.get("/Plone")
    for name, (title, text) in DOCUMENTS.items():
        page = html.unescape(plone.get(f"/Plone/{name}").decode())
        assert title in page and text in page
    for name, data in IMAGES.items():
        assert plone.get(f"/Plone/{name}/@@download/image") == data
        thumbnail = plone.get(f"/Plone/{name}/@@images/image/thumb")
        assert struct.unpack(">II", thumbnail[16:24]) == (128, 128)
    for name, data in FILES.items():
        assert plone.get(f"/Plone/{name}/@@download/file") == data
    assert search(plone, "SearchableText=marmalade") == [title for title, _ in DOCUMENTS.values()]


def check_edit_is_seen(editor, reader, title):
    assert title.encode() not in reader.get("/Plone/page-0")  # and now the reader has the old state cached
    editor.api("PATCH", "/Plone/page-0", {"title": title})
    wait_until(lambda: title.encode() in reader.get("/Plone/page-0"), "the edit to reach the other Plone")


def check_both_write_at_once(plones):
    """They meet in the catalog's BTrees and counters."""

    def write(plone):
        titles = [f"Quince {plone.home.name} {n}" for n in range(5)]
        for title in titles:
            plone.api("POST", f"/Plone/{plone.home.name}", {"@type": "Document", "title": title})
        return titles

    for plone in plones:
        plone.api("POST", "/Plone", {"@type": "Folder", "id": plone.home.name, "title": "Folder"})
    with ThreadPoolExecutor() as pool:
        titles = sorted(sum(pool.map(write, plones), []))
    for plone in plones:
        wait_until(lambda plone=plone: search(plone, "SearchableText=quince") == titles, "all documents to be found")


def documents_titled(database, title):
    # DISTINCT, because Plone's versioning keeps copies of a document as objects of their own.
    query = "SELECT DISTINCT state->>'id' FROM object_state WHERE state @> %s::jsonb AND class_name = 'Document'"
    return [name for (name,) in database.sql(query, json.dumps({"title": title}))]


def test_a_site_is_created_restarted_shared_and_queried(start_daemon, spawn_plone):
    daemon = start_daemon(dsn=None)
    plone = spawn_plone(daemon).wait_ready()
    create_site(plone)
    add_content(plone)

    plone.stop()
    daemon.restart()
    first, second = spawn_plone(daemon), spawn_plone(daemon)
    check_content(first.wait_ready())
    check_content(second.wait_ready())

    database = daemon.embedded
    assert documents_titled(database, "Grüße Nummer 1") == ["page-1"]
    check_edit_is_seen(first, second, "Edited in the first")
    check_edit_is_seen(second, first, "Edited in the second")
    assert documents_titled(database, "Edited in the second") == ["page-0"]
    check_both_write_at_once([first, second])

    assert database.sql("SELECT class_mod, class_name FROM object_state WHERE state IS NULL OR refs IS NULL") == []
    for data in [*IMAGES.values(), *FILES.values()]:
        assert database.value("SELECT count(*) FROM blob_state WHERE data = %s", data) >= 1
