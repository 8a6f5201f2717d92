"""The life of a Plone site on the daemon and its embedded PostgreSQL."""

import base64
import html
import json
import random
import struct
import zlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.waiting import wait_until

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800)]


def png(seed, side=300):
    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    noise = random.Random(seed)
    rows = b"".join(b"\0" + noise.randbytes(3 * side) for _ in range(side))
    header = struct.pack(">IIBBBBB", side, side, 8, 2, 0, 0, 0)
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", zlib.compress(rows)) + chunk(b"IEND", b"")


DOCUMENTS = {f"page-{n}": (f"Grüße Nummer {n}", f"<p>Paragraph {n} on marmalade, 橙.</p>") for n in range(3)}
IMAGES = {f"image-{n}.png": png(n) for n in range(2)}
FILES = {f"file-{size}.bin": random.Random(size).randbytes(size) for size in (10, 3_000_000)}


def upload(name, data, content_type):
    encoded = base64.b64encode(data).decode()
    return {"filename": name, "content-type": content_type, "encoding": "base64", "data": encoded}


def create_site(plone):
    answers = {"site_id": "Plone", "title": "Test site", "default_language": "en", "portal_timezone": "UTC"}
    plone.api("POST", "/@sites/classic", {**answers, "setup_content": True})
    plone.api("POST", "/Plone/@addons/plone.restapi/install")


def add_content(plone):
    for name, (title, text) in DOCUMENTS.items():
        body = {"content-type": "text/html", "encoding": "utf-8", "data": text}
        plone.api("POST", "/Plone", {"@type": "Document", "id": name, "title": title, "text": body})
    for name, data in IMAGES.items():
        plone.api("POST", "/Plone", {"@type": "Image", "id": name, "image": upload(name, data, "image/png")})
    for name, data in FILES.items():
        file = upload(name, data, "application/octet-stream")
        plone.api("POST", "/Plone", {"@type": "File", "id": name, "file": file})


def search(plone, query):
    return sorted(item["title"] for item in plone.api("GET", f"/Plone/@search?b_size=100&{query}")["items"])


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
