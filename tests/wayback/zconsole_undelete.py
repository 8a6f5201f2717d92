"""Run by zconsole, on the site that test_wayback_plone.py has made. It prints its findings as JSON."""

import json

import transaction
from OFS.Folder import Folder
from OFS.Image import File
from zope.component.hooks import site

from pgjsonb_client import UndeleteError, undelete

app = globals()["app"]


def refusal(folder, name, at=None):
    try:
        undelete(folder, name, at)
    except UndeleteError as error:
        return str(error)
    finally:
        transaction.abort()
    return "not refused"


def in_a_plain_zope_folder():
    app._setObject("plain", Folder("plain"))
    app.plain._setObject("file", File("file", "", b"data"))
    transaction.commit()
    app.plain._delObject("file")
    transaction.commit()
    return undelete(app.plain, "file").data.decode(), app.plain.objectIds()


def with_a_part_that_was_moved():
    app._setObject("emptied", Folder("emptied"))
    app.emptied._setObject("part", Folder("part"))
    transaction.commit()
    whole = app._p_serial
    app.manage_pasteObjects(app.emptied.manage_cutObjects(["part"]))
    app._delObject("emptied")
    transaction.commit()
    return refusal(app, "emptied", whole)


findings = {name: refusal(app.Plone, name) for name in ("old-name", "outside", "typo")}
findings["emptied"] = with_a_part_that_was_moved()
findings["plain"] = in_a_plain_zope_folder()
findings["path"] = undelete(app.Plone, "section").absolute_url_path()
transaction.commit()

# The same request can go on to work with the item.
app._p_jar.cacheMinimize()
with site(app.Plone):
    app.Plone._delObject("section")
    transaction.abort()

# The caller compares the site with what it was, so that shows whether this too came back whole.
app._delObject("Plone")
transaction.commit()
undelete(app, "Plone")
transaction.commit()
print(json.dumps(findings))
