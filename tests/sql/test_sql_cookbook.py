"""docs/cookbook.md, on the Plone 6 site of PGJSONB_CORPUS."""

import os
import re
import subprocess
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

import pytest
from ZODB.FileStorage import FileIterator
from ZODB.serialize import referencesf
from ZODB.TimeStamp import TimeStamp
from ZODB.utils import get_pickle_metadata, p64, u64

from harness.plone import Plone
from harness.postgres import ROOT

CORPUS = os.environ.get("PGJSONB_CORPUS")
PAGE = (ROOT / "docs" / "cookbook.md").read_text()

pytestmark = [
    pytest.mark.long,
    pytest.mark.timeout(1800),
    pytest.mark.client("shim"),
    pytest.mark.skipif(not CORPUS, reason="PGJSONB_CORPUS names no folder of databases"),
]


def edit_and_ask(plone):
    """Make some history, and return what Plone answers, and the paths of its content."""
    plone.wait_ready().api("POST", "/site/@addons/plone.restapi/install")
    text = {"data": "<p>Orange Marmalade</p>", "content-type": "text/html"}
    plone.api("POST", "/site", {"@type": "Document", "id": "report", "title": "Draft", "text": text})
    plone.api("PATCH", "/site/report", {"title": "Annual Report"})

    def search(query=""):
        items = plone.api("GET", f"/site/@search?b_size=9999&metadata_fields=Subject&{query}")["items"]
        return {item["@id"].removeprefix(plone.url): item for item in items if item["@type"] != "Plone Site"}

    content = search()
    files = []
    for path, item in content.items():
        if item["@type"] in ("File", "Image"):
            field = plone.api("GET", path)[item["@type"].lower()]
            files.append((path, field["filename"], field["size"]))
    states = Counter((item["@type"], item["review_state"] or None) for item in content.values())
    folder = search("path.query=/site/section-0&path.depth=1")
    return list(content), {
        "Which files and images are largest?": sorted(files, key=lambda file: (-file[2], file[0]))[:10],
        "How much is there of each type, in each workflow state?": {(*key, n) for key, n in states.items()},
        "Which tags are in use?": set(Counter(tag for item in content.values() for tag in item["Subject"]).items()),
        "What does a folder hold?": {(path.rpartition("/")[2], item["title"]) for path, item in folder.items()},
        "Which pages mention these words?": {(path,) for path in search("portal_type=Document&Title=quince+copper")},
        "Which pages have this in their body?": {(path,) for path in search("SearchableText=marmalade")},
        "What is a setting in the registry?": [(plone.api("GET", "/site/@registry/plone.site_title"),)],
    }


def ask_zodb(path, paths):
    """What ZODB's own iterator tells. `paths` gives the content's paths by zoid."""
    current, writes, changed, titles = {}, Counter(), set(), []
    with closing(FileIterator(str(path))) as iterator:
        for each in iterator:
            for record in each:
                zoid = u64(record.oid)
                current[zoid] = record.data
                writes[zoid] += 1
                if zoid in paths and TimeStamp(each.tid).timeTime() > time.time() - 7 * 86400:
                    changed.add((each.user.decode(), paths[zoid]))
                if paths.get(zoid) == "/site/report":
                    titles.append((re.search(b"Annual Report|Draft", record.data)[0].decode(),))
    classes = {zoid: get_pickle_metadata(data) for zoid, data in current.items()}
    counts, sizes = Counter(classes.values()), Counter()
    for zoid, data in current.items():
        sizes[classes[zoid]] += len(data)
    largest = sorted(current, key=lambda zoid: (-len(current[zoid]), zoid))[:10]
    [section] = (p64(zoid) for zoid, path in paths.items() if path == "/site/section-0")
    return {
        "Which objects are largest?": [(zoid, classes[zoid][1], len(current[zoid])) for zoid in largest],
        "Which classes take the most room?": [(*name, counts[name], size) for name, size in sizes.most_common(10)],
        "Who changed what last week?": changed,
        "Which titles has a page had?": titles,
        "Which objects are written most often?": sorted(writes.items(), key=lambda pair: (-pair[1], pair[0]))[:10],
        "What refers to this?": {(z, classes[z][1]) for z, data in current.items() if section in referencesf(data)},
    }


def test_each_answer_is_plones_or_zodbs(database, command, start_daemon, clients, tmp_path, subtests):
    subprocess.run(["tar", "-xf", Path(CORPUS, "plone6/site.tar.xz"), "-C", tmp_path], check=True)
    command("import", tmp_path / "Data.fs", "--history-mode", "preserving", cwd=tmp_path)
    plone = Plone(tmp_path / "plone", clients.section(start_daemon(), tmp_path / "plone" / "blobs"))
    try:
        content, expected = edit_and_ask(plone)
    finally:
        plone.stop()
    command("export", "out.fs", "--blob-dir", "out-blobs", cwd=tmp_path)
    database.sql(re.search(r"```sql\n(.*?)```", PAGE, re.DOTALL)[1])
    paths = dict(database.sql("SELECT zoid, path FROM content"))
    assert sorted(paths.values()) == sorted(content)
    assert dict(database.sql("SELECT zoid, zodb.path(zoid) FROM content")) == paths
    expected |= ask_zodb(tmp_path / "out.fs", paths)

    questions = dict(re.findall(r"### (.*?)\n.*?```sql\n(.*?)```", PAGE, re.DOTALL))
    assert questions.keys() == expected.keys()
    for question, sql in questions.items():
        with subtests.test(question):
            answer = expected[question]
            assert answer and type(answer)(database.sql(sql)) == answer
