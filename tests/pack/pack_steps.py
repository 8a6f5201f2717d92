"""What the pack tests share."""

import io
import pickle
import re

from persistent.mapping import PersistentMapping
from ZODB.blob import Blob
from ZODB.POSException import POSKeyError
from ZODB.TimeStamp import TimeStamp
from ZODB.utils import p64, u64

from harness.daemons import run_command

SUMMARY = re.compile(r"(\d+) objects, (\d+) revisions and (\d+) blobs: (\d+) bytes")


def pack_command(database, *args):
    """Run `pack`, which must succeed, and return what it printed."""
    result = run_command("pack", *args, "--dsn", database.dsn)
    assert result.returncode == 0, result.stderr
    return result.stdout


def counts(output):
    """The objects, revisions, blobs and bytes of a summary."""
    return tuple(map(int, SUMMARY.search(output).groups()))


def stored(database):
    return {zoid for (zoid,) in database.sql("SELECT zoid FROM object_state")}


def revisions(database):
    return set(database.sql("SELECT zoid, tid FROM object_state UNION ALL SELECT zoid, tid FROM object_history"))


def just_after(tid):
    """A pack time for a tid that is not followed by another within a millisecond."""
    return TimeStamp(tid).timeTime() + 0.0005


def revision_before(storage, oid, tid):
    """The data and serial, or None."""
    try:
        found = storage.loadBefore(oid, tid)
    except POSKeyError:
        return None
    return found and found[:2]


def litter(db):
    """Leave one object in use, and two out of reach, one a blob. Return the oids of each kind."""
    with db.transaction() as connection:
        kept = connection.root()["kept"] = PersistentMapping()
        blob = Blob(b"x" * 1000)
        dropped = connection.root()["dropped"] = PersistentMapping(blob=blob)
    with db.transaction() as connection:
        del connection.root()["dropped"]
    return {0, u64(kept._p_oid)}, {u64(dropped._p_oid), u64(blob._p_oid)}


class Reference:
    def __init__(self, pid):
        self.pid = pid


class _Pickler(pickle.Pickler):
    def persistent_id(self, obj):
        return obj.pid if isinstance(obj, Reference) else None


def linking(targets, value=None, bare=False):
    """The record of a mapping that refers to these numbers, as oids."""
    data = io.BytesIO()
    links = [Reference(p64(n) if bare else (p64(n), PersistentMapping)) for n in targets]
    pickler = _Pickler(data, 3)
    pickler.dump(PersistentMapping)
    pickler.dump({"data": {"links": links, "value": value}})
    return data.getvalue()
