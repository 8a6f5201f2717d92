"""Every way back, with real Plone. It is one test, because creating a site takes most of the time."""

import json
from pathlib import Path
from urllib.error import HTTPError

import pytest

from harness.daemons import run_command
from harness.plone import create_site, png, search, upload
from harness.waiting import wait_until

pytestmark = [pytest.mark.long, pytest.mark.timeout(1800), pytest.mark.client("shim")]

IMAGE = png(1)
IMAGE_PATH = "/Plone/section/inner/photo.png"
PAGE = "/Plone/section/inner/page"
# What Plone shows of an item, besides its catalog entry.
VIEWS = "", "/@workflow", "/@sharing"


def add(plone, folder, kind, name, **fields):
    return plone.api("POST", folder, {"@type": kind, "id": name, "title": name.title(), **fields})["UID"]


def html(text):
    return {"content-type": "text/html", "encoding": "utf-8", "data": f"<p>{text}</p>"}


def add_content(plone):
    plone.api("POST", "/Plone/@addons/plone.app.discussion/install")
    comments_on = {"plone.app.discussion.interfaces.IDiscussionSettings.globally_enabled": True}
    plone.api("PATCH", "/Plone/@registry", comments_on)
    add(plone, "/Plone", "Folder", "section")
    add(plone, "/Plone/section", "Folder", "inner")
    outside = add(plone, "/Plone", "Document", "outside", text=html("Quince"))
    photo = add(plone, "/Plone/section/inner", "Image", "photo.png", image=upload("photo.png", IMAGE, "image/png"))
    add(plone, "/Plone/section/inner", "Document", "recipe", text=html("Marmalade"))
    fields = {"text": html("Oranges"), "relatedItems": [outside, photo], "allow_discussion": True}
    page = add(plone, "/Plone/section/inner", "Document", "page", **fields)
    plone.api("PATCH", "/Plone/outside", {"relatedItems": [page]})
    plone.api("POST", f"{PAGE}/@workflow/publish")
    plone.api("POST", f"{PAGE}/@comments", {"text": "Too bitter"})
    sharing = {"entries": [{"id": "Reviewers", "type": "group", "roles": {"Editor": True}}], "inherit": False}
    plone.api("POST", "/Plone/section/@sharing", sharing)
    add(plone, "/Plone", "Document", "old-name")
    plone.api("PATCH", "/Plone/old-name", {"id": "new-name"})


def everything(plone):
    """The catalog, the relations, the site's order, and what Plone shows of the items that matter here."""
    entries = plone.api("GET", "/Plone/@search?b_size=1000&metadata_fields=_all")["items"]
    shown = {f"entry of {entry['@id']}": entry for entry in entries}
    for path in "/Plone/section", "/Plone/section/inner", PAGE, "/Plone/outside":
        shown.update({path + view: plone.api("GET", path + view) for view in VIEWS})
    for end in "source", "target":
        related = plone.api("GET", f"/Plone/@relations?{end}=/section/inner/page")["relations"]["relatedItems"]
        shown[end] = sorted((each["source"]["@id"], each["target"]["@id"]) for each in related["items"])
    shown["order"] = [item["@id"] for item in plone.api("GET", "/Plone")["items"]]
    return json.loads(json.dumps(shown).replace(plone.url, ""))


def less_what_plone_changes(shown):
    """Deleting counts as a change of the folder and of related items. Adding starts a new version history."""
    for key, value in shown.items():
        if key.startswith("entry of"):
            del value["cmf_uid"]
        if key.removeprefix("entry of ") in ("/Plone", "/Plone/outside"):
            for field in "modified", "Date", "ModificationDate":
                value.pop(field, None)
    return shown


def check_section(plone):
    wait_until(lambda: search(plone, "SearchableText=marmalade") == ["Recipe"], "the recipe to be found")
    assert len(search(plone, "SearchableText=bitter")) == 1
    assert b"Oranges" in plone.get(PAGE)
    assert plone.get(f"{IMAGE_PATH}/@@download/image") == IMAGE


def delete_section(plone):
    plone.api("DELETE", "/Plone/section")
    assert search(plone, "SearchableText=marmalade") == []
    with pytest.raises(HTTPError, match="404"):
        plone.get(PAGE)


def check_undelete(plone):
    before = everything(plone)
    delete_section(plone)
    add(plone, "/Plone", "Document", "later")

    findings = json.loads(plone.run_script(Path(__file__).with_name("zconsole_undelete.py")).splitlines()[-1])

    assert findings["path"] == "/Plone/section" and findings["plain"] == ["data", ["file"]]
    assert "moved or renamed, not deleted: it is now 'new-name'" in findings["old-name"]
    assert "is taken" in findings["outside"] and "never existed" in findings["typo"]
    assert "'part', a part of 'emptied', was moved" in findings["emptied"]
    check_section(plone)
    plone.api("DELETE", "/Plone/later")  # which is still there
    assert less_what_plone_changes(everything(plone)) == less_what_plone_changes(before)


def check_rollback(plone, database):
    before, good = everything(plone), database.value("SELECT max(tid) FROM transaction_log")
    delete_section(plone)
    plone.api("PATCH", "/Plone/outside", {"text": html("Vandalism")})
    assert b"Vandalism" in plone.get("/Plone/outside")

    run_command("rollback", "--dsn", database.dsn, "--to", str(good), "--yes", check=True)

    check_section(plone)
    assert b"Quince" in plone.get("/Plone/outside") and search(plone, "SearchableText=vandalism") == []
    assert everything(plone) == before


def check_restore(plone, database, start_daemon, empty, spawn_plone, folder):
    run_command("backup", folder, "--dsn", database.dsn, check=True)
    add(plone, "/Plone", "Image", "late.png", image=upload("late.png", png(2), "image/png"))
    run_command("backup", folder, "--dsn", database.dsn, check=True)  # an increment
    before = everything(plone)

    run_command("restore", folder, "--dsn", empty.dsn, check=True)

    restored = spawn_plone(start_daemon(dsn=empty.dsn)).wait_ready()
    assert everything(restored) == before
    check_section(restored)
    assert restored.get("/Plone/late.png/@@download/image") == png(2)
    add(restored, "/Plone", "Document", "afterwards")
    assert search(restored, "id=afterwards") == ["Afterwards"]


def test_a_site_is_undeleted_rolled_back_and_restored(start_daemon, database, new_database, spawn_plone, tmp_path):
    daemon = start_daemon()
    plone = spawn_plone(daemon).wait_ready()
    create_site(plone)
    add_content(plone)

    check_undelete(plone)
    check_rollback(plone, database)
    check_restore(plone, database, start_daemon, new_database(), spawn_plone, tmp_path / "backup")
