"""Make conflicts, and print what ZODB and BTrees do with them, as JSON lines.

    random SEED COUNT   seeded conflicts in every family and shape
    history ARCHIVE     conflicts between the revisions in a tar's Data.fs
    repickle            load each record on stdin (base64), and write it again
"""

import base64
import collections
import datetime
import importlib
import io
import json
import logging
import random
import struct
import sys
import tarfile
import tempfile
import types

import BTrees
import ZODB
import zodbpickle.pickle_3
from BTrees.Length import Length
from persistent.wref import WeakRef
from ZODB import ConflictResolution as resolution
from ZODB._compat import PersistentPickler, PersistentUnpickler
from ZODB.FileStorage import FileIterator
from ZODB.POSException import ConflictError
from ZODB.serialize import ObjectWriter
from ZODB.utils import get_pickle_metadata

FAMILIES = [name[:2] for name in BTrees._FAMILIES]
SHAPES = ["Bucket", "Set", "BTree", "TreeSet"]


class Storage(resolution.ConflictResolvingStorage, logging.Handler):
    """Resolves one conflict, and notes an exception that is not a refusal."""

    raised = False

    def loadSerial(self, oid, serial):
        return self.old

    def emit(self, record):
        self.raised = True


def encoded(data):
    return base64.b64encode(data).decode()


def report(name, records, plain, exact=True):
    """With plain, Go must not give up; with exact, it must write the same bytes."""
    storage = Storage()
    storage.old, committed, mine = records
    resolution.logger.handlers = [storage]
    try:
        merged, outcome = storage.tryToResolveConflict(b"", b"", b"", mine, committed), "merged"
    except ConflictError:
        merged, outcome = b"", "raised" if storage.raised else "refused"
    case = {"name": name, "outcome": outcome, "plain": plain, "exact": exact, "merged": encoded(merged)}
    print(json.dumps(dict(case, records=[encoded(r) for r in records])))


class Python2Pickler(zodbpickle.pickle_3._Pickler):
    """Writes ASCII text, and the oids in references, as Python 2's str."""

    dispatch = zodbpickle.pickle_3._Pickler.dispatch.copy()

    def save_old_str(self, value):
        data = value.encode(errors="surrogatepass") if isinstance(value, str) else value
        if isinstance(value, str) and not data.isascii():
            return self.save_str(value)
        self.write(b"U" + struct.pack("B", len(data)) + data)
        return self.memoize(value)

    dispatch[str] = dispatch[bytes] = save_old_str


def repickle(record, python2_protocol=None):
    references = resolution.PersistentReferenceFactory()
    unpickler = PersistentUnpickler(resolution.find_global, references.persistent_load, io.BytesIO(record))
    out = io.BytesIO()
    pickler = PersistentPickler(resolution.persistent_id, out, 3)
    if python2_protocol:
        pickler = Python2Pickler(out, python2_protocol)
        pickler.persistent_id = resolution.persistent_id
    pickler.dump(unpickler.load())
    pickler.dump(unpickler.load())
    return out.getvalue()


def container_class(family, shape):
    return getattr(importlib.import_module("BTrees." + family + "BTree"), family + shape)


class Conflicts:
    def __init__(self, seed):
        self.random = random.Random(seed)
        databases = {}
        self.connection = ZODB.DB(None, databases=databases, database_name="main").open()
        ZODB.DB(None, databases=databases, database_name="other")
        other = self.connection.get_connection("other")
        near = [self.added(Length()) for _ in range(3)]
        far = [Length() for _ in range(2)]
        other.root()["far"] = far
        self.connection.transaction_manager.commit()
        # Made first, since Python 3 cannot read an oid that Python 2 wrote unless it is ASCII.
        leaves = [container_class(family, shape) for family in FAMILIES for shape in ("Bucket", "Set")]
        self.next = {(leaf, n): self.added(leaf()) for leaf in leaves for n in (1, 2)}
        refs = near + far + [WeakRef(near[0]), WeakRef(near[1]), WeakRef(far[0])]
        texts = ["", "a", "ab", "abc", "b", "B", "é", "éa", "ÿ", "Ā", "日本", "z", "\0", "\U0001f600", "/plone/news"]
        numbers = [-(2**70), -1.5, -1, 0, 0.5, True, 2, 2.0**53, 2**53 + 1, 2**63, 2**64 + 1, 1e30, float("inf")]
        shared = ["shared", [1, 2]]
        small = list(range(10))
        self.typed = {
            "I": [-(2**31), -1, *small, 255, 256, 65535, 65536, 2**31 - 1],
            "U": [*small, 2**31, 2**32 - 1],
            "L": [-(2**63), -(2**31) - 1, -1, *small, 2**31, 2**63 - 1],
            "Q": [*small, 2**63 - 1, 2**63, 2**64 - 1],
            "F": [-0.0, 0.0, 0.1, 1.5, -2.25, 1e30, float("inf")],
            "f": [bytes([a, b]) for a in (0, 127, 128, 255) for b in (0, 1, 200)],
            "s": [bytes([n]) * 6 for n in (0, 1, 128, 255)],
        }
        # Each pool comes with whether Python can order any two of its members.
        self.keys = [
            (texts, True),
            ([None, *texts], True),
            ([t.encode() for t in texts], True),
            (numbers, True),
            ([(), *((n,) for n in range(3)), *((n, t) for n in range(3) for t in texts[:4])], True),
            ([(n, None, near[0]) for n in range(12)], True),
            ([f"key {n:04}" for n in range(400)], True),
            ([datetime.date(2020, 1, n) for n in range(1, 12)], False),
            (["a", "b", "\ud800", "\ufb01", "\U0001f600", "\U0001f601"], False),
        ]
        self.values = [
            *self.keys[:5],
            ([0, 0.0, -0.0, False, 1, 1.0, True], True),
            ([None, near[0]], True),
            ([None, refs[-1]], True),
            ([None, far[0]], True),
            ([shared, ["shared"], [], ["x", shared]], True),
            ([(n, {"a": [n], "b": None}, {"c": 1}, {}, near[1]) for n in range(3)], True),
            (refs, False),
            ([(1, r) for r in refs], False),
            ([1, "a", b"a", None, (1,), [1], (None,), float("nan"), (float("nan"),)], False),
            ([{}, {"a": 1}, ({"a": 1},), ({"a": 2},), {1}, dict, datetime.date(2020, 1, 1)], False),
        ]

    def added(self, obj):
        self.connection.add(obj)
        return obj

    def record(self, obj):
        return ObjectWriter(self.connection.root()).serialize(obj)

    def pool(self, letter, objects):
        return self.random.choice(objects) if letter == "O" else (self.typed[letter], True)

    def edited(self, old, keys, values):
        new = dict(old)
        for _ in range(self.random.choice([0, 1, 1, 1, 2, 2, 4])):
            key = self.random.choice(keys)
            if key in new and self.random.random() < 0.5:
                del new[key]
            else:
                new[key] = self.random.choice(values)
        return new

    def container(self, family, shape, items, following):
        obj = container_class(family, shape)(list(items) if "Set" in shape else items)
        if following and "Tree" not in shape:
            obj.__setstate__((obj.__getstate__()[0], self.next[type(obj), following]))
        return obj

    def btree(self):
        chance, choice = self.random.random, self.random.choice
        family, shape = choice(FAMILIES + ["OO", "IO"] * 10), choice(SHAPES)
        keys, plain_keys = self.pool(family[0], self.keys)
        values, plain_values = self.pool(family[1], self.values)
        density, following = choice([0, 0.2, 0.5, 0.8]), choice([0, 1])
        old = {key: choice(values) for key in keys if chance() < density}
        records = [
            self.record(self.container(family, shape, items, following + (chance() < 0.02)))
            for items in (old, self.edited(old, keys, values), self.edited(old, keys, values))
        ]
        plain = plain_keys and (plain_values or "Set" in shape)
        if chance() < 0.2 and len(keys) < 30 and not any(isinstance(v, bytes) for v in keys + values):
            count = choice([1, 2, 3])
            older = [repickle(r, choice([1, 2, 3])) for r in records[:count]] + records[count:]
            return report(family + shape + " from Python 2", older, plain and count == 3, exact=False)
        return report(family + shape, records, plain)

    def length(self):
        sizes = [0, 1, -1, 255, 256, 65535, 65536, 2**31 - 1, -(2**31), 2**63 - 1, -(2**63), 2**80, 0.5]
        chosen = [self.random.choice(sizes) for _ in range(3)]
        report("Length", [self.record(Length(n)) for n in chosen], plain=0.5 not in chosen)


def stand_in(module, name, find_global=resolution.find_global):
    """Make up an application's class, so that references to it are written as they were."""
    found = find_global(module, name)
    if not isinstance(found, resolution.BadClass):
        return found
    parts = module.split(".")
    for n in range(len(parts)):
        path = ".".join(parts[: n + 1])
        sys.modules.setdefault(path, types.ModuleType(path))
    return vars(sys.modules[module]).setdefault(name, type(name, (object,), {"__module__": module}))


def history(path):
    resolution.find_global = stand_in
    sample = random.Random(1)
    recent = collections.defaultdict(lambda: collections.deque(maxlen=3))
    for transaction in FileIterator(path):
        for record in transaction:
            if record.data and get_pickle_metadata(record.data)[0].startswith("BTrees."):
                revisions = recent[record.oid]
                revisions.append(record.data)
                if len(revisions) == 3 and sample.random() < 0.2:  # undo the middle one
                    first, second, third = revisions
                    report(get_pickle_metadata(third)[1], [second, third, first], plain=False)


def main(command, *args):
    resolution.logger.propagate = False
    if command == "random":
        conflicts = Conflicts(int(args[0]))
        for n in range(int(args[1])):
            conflicts.btree() if n % 20 else conflicts.length()
    elif command == "history":
        with tarfile.open(args[0]) as archive, tempfile.NamedTemporaryFile() as copy:
            member = next(m for m in archive if m.name.endswith("Data.fs"))
            copy.write(archive.extractfile(member).read())
            copy.flush()
            history(copy.name)
    else:
        for line in sys.stdin:
            print(json.dumps(encoded(repickle(base64.b64decode(line)))))


if __name__ == "__main__":
    main(*sys.argv[1:])
