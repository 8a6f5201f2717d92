"""A day in the life of a ZEO 5.2 client: zeo52_smoke.py PORT PROTOCOL, in an empty directory."""

import sys
from importlib.metadata import version

import transaction
import ZEO
from BTrees.Length import Length
from persistent import Persistent
from ZODB.blob import Blob
from ZODB.POSException import ConflictError, POSKeyError, ReadOnlyError
from ZODB.utils import p64

ADDRESS = ("127.0.0.1", int(sys.argv[1]))
PICTURE = bytes(range(256)) * 5000


class Tally(Persistent):
    count = 0

    def _p_resolveConflict(self, old, theirs, ours):
        return {"count": theirs["count"] + ours["count"] - old["count"]}


class Client:
    def __init__(self, name, **options):
        self.db = ZEO.DB(ADDRESS, blob_dir=f"{name}-blobs", client=name, var=".", server_sync=True, **options)
        self.storage = self.db.storage
        self.manager = transaction.TransactionManager()
        self.root = self.db.open(self.manager).root
        assert self.storage.protocol_version == sys.argv[2].encode()


def expect(error, call, *args):
    try:
        call(*args)
    except error:
        return
    raise AssertionError(f"{call} did not raise {error}")


def share_objects_and_blobs(a, b):
    a.root.title, a.root.length, a.root.tally, a.root.picture = "Grüße", Length(), Tally(), Blob(PICTURE)
    a.root.tally.count = 0
    a.manager.commit()
    b.manager.begin()
    assert b.root.title == "Grüße"
    with b.root.picture.open() as picture:
        assert picture.read() == PICTURE
    expect(POSKeyError, b.storage.load, p64(999_999))


def merge_conflicts(a, b):
    for client in a, b:
        client.root.length.change(1)
        client.root.tally.count += 1
    a.manager.commit()
    b.manager.commit()
    a.manager.begin()
    assert [(client.root.length(), client.root.tally.count) for client in (a, b)] == [(2, 2), (2, 2)]


def refuse_a_conflict_and_undo(a, b):
    a.root.title, b.root.title = "first", "second"
    a.manager.get().note("retitle")
    a.manager.commit()
    expect(ConflictError, b.manager.commit)
    b.manager.abort()
    assert b.storage.history(p64(0))[0]["description"] == b"retitle"
    b.db.undo(b.db.undoLog()[0]["id"], b.manager.get())
    b.manager.commit()
    a.manager.begin()
    assert a.root.title == b.root.title == "Grüße"
    assert [len(list(records)) for records in a.storage.iterator()] == [1, 4, 2, 2, 1, 1]


def return_read_only_with_a_cache(a, b):
    b.db.close()
    a.root.title = "while away"
    a.manager.commit()
    b = Client("b", read_only=True)
    assert b.storage._server.client.verify_result == "quick verification"
    assert b.root.title == "while away"
    b.root.title = "refused"
    expect(ReadOnlyError, b.manager.commit)
    b.manager.abort()
    b.db.close()


def main():
    assert version("ZEO").startswith("5.2.")
    a, b = Client("a"), Client("b")
    share_objects_and_blobs(a, b)
    merge_conflicts(a, b)
    refuse_a_conflict_and_undo(a, b)
    return_read_only_with_a_cache(a, b)
    a.db.close()


if __name__ == "__main__":
    main()
