"""Records made by Python, for the codec's Go tests: codec_oracle.py SET [PATH]

Prints a line of JSON for each: its name, the record, the oids that ZODB finds
in it, and, where they are known, its state and class.
"""

import base64
import datetime as dt
import importlib
import io
import json
import pickle
import pickletools
import random
import struct
import sys
from pathlib import Path

import codec_corpus
import persistent.wref
import transaction
import ZODB
import zodbpickle.pickle
from codec_samples import UNSPELLED, Plain, WithNewArgs, cls, samples
from persistent.mapping import PersistentMapping
from zc.zlibstorage import compress
from ZODB.serialize import referencesf

PICKLERS = [
    *((f"C {protocol}", pickle.Pickler, protocol) for protocol in range(6)),
    *((f"Python {protocol}", pickle._Pickler, protocol) for protocol in range(6)),
    *((f"zodbpickle {protocol}", zodbpickle.pickle.Pickler, protocol) for protocol in (1, 2, 3)),
]
# These are slow to encode, in ways that do not depend on the pickler.
COSTLY = ("a chain too deep to repeat", "one long text many times", "cyclic clique")
FAMILIES = "OO OI OL OU OQ IO II IF IU LO LL LF LQ UO UU UI UF QO QQ QL QF fs".split()


def dump(state, pickler_class=pickle.Pickler, protocol=3, meta=PersistentMapping):
    data = io.BytesIO()
    pickler = pickler_class(data, protocol)
    pickler.dump(meta)
    pickler.dump(state)
    return data.getvalue()


def references(record):
    """What referencesf finds. It cannot read a Python 2 str that is not ASCII, so those are read as bytes."""
    try:
        oids = referencesf(record)
    except UnicodeError:
        found = []
        unpickler = zodbpickle.pickle.Unpickler(io.BytesIO(record), encoding="bytes")
        unpickler.persistent_load = found.append
        unpickler.noload()
        unpickler.noload()
        oids = [ref[0] if isinstance(ref, tuple) else ref for ref in found if not isinstance(ref, list)]
    return [int.from_bytes(oid, "big") for oid in dict.fromkeys(oids)]


def emit(name, record, state=UNSPELLED, refs=(), **more):
    line = {"name": name, "record": base64.b64encode(record).decode(), "refs": list(refs), **more}
    print(json.dumps(line if state is UNSPELLED else {**line, "state": state}))


def cannot_pickle(name, label, protocol):
    """Whether Python itself refuses this sample."""
    if name == "slots":
        return protocol < 2
    if name in ("nested class", "keywords for __new__", "others", "zoneinfo", "cyclic set", "cyclic frozenset"):
        return label.startswith("zodbpickle")
    return False


def picklers_for(name):
    if name.startswith("batches"):
        labels = ("C 0", "C 3", "C 4", "Python 2", "Python 5", "zodbpickle 3")
        return [pickler for pickler in PICKLERS if pickler[0] in labels]
    return PICKLERS[3:4] if name in COSTLY else PICKLERS


def values():
    for name, value, state in samples():
        for label, pickler_class, protocol in picklers_for(name):
            if not cannot_pickle(name, label, protocol):
                emit(f"{name}, {label}", dump(value, pickler_class, protocol), state)
    for name, value, state in samples():
        if not name.startswith("cyclic") and name not in COSTLY:
            emit(f"{name}, optimized", b"cm\nC\n." + pickletools.optimize(pickle.dumps(value, 3)), state)
    emit("a state pickled on its own", pickle.dumps(Plain, 3) + pickle.dumps(["a", "b", "a"], 3), ["a", "b", "a"])
    shuffled = random.Random(0).sample(range(200_000), 200_000)
    mapping = {f"key-{n}": n for n in shuffled}
    emit("200,000 keys", dump(mapping), mapping)
    for name, meta in {
        "class with arguments": (Plain, ("shared", 1)),
        "class by name": (("codec_samples", "Plain"), None),
        "class by name with arguments": (("codec_samples", "Plain"), ("shared",)),
    }.items():
        for label, pickler_class, protocol in PICKLERS:
            record = dump(["shared", Plain], pickler_class, protocol, meta)
            emit(f"{name}, {label}", record, ["shared", cls("Plain")], cls="codec_samples.Plain")


def random_value(rng, depth, made):
    """A value and its JSON, by a model of the format that shares nothing with the codec."""

    def some():
        return [random_value(rng, depth + 1, made) for _ in range(rng.choice((0, 1, 1, 2, 3, 4, 7)))]

    def text():
        return "".join(rng.choices("ab\"\\\n\x01é€😀'", k=rng.choice((0, 1, 2, 2, 9, 70))))

    match rng.randrange(6 if depth > 3 else 13):
        case 0:
            value = spelled = rng.choice((None, True, False))
        case 1:
            value = rng.choice((1, -1)) * rng.getrandbits(rng.choice((1, 8, 16, 31, 32, 63, 64, 200)))
            spelled = value if -(2**63) <= value < 2**63 else {"@bi": str(value)}
        case 2:
            (value,) = struct.unpack("d", rng.randbytes(8))
            value = spelled = rng.choice((value if value == value else 0.0, rng.random(), float(rng.randrange(99))))
        case 3:
            value = spelled = text()
        case 4:
            value = rng.randbytes(rng.choice((0, 1, 8, 300)))
            spelled = {"@b": base64.b64encode(value).decode()}
        case 5:
            zone = rng.choice((None, dt.timezone(dt.timedelta(seconds=rng.randrange(-86399, 86400)))))
            value = (dt.datetime.min + dt.timedelta(microseconds=rng.getrandbits(58))).replace(tzinfo=zone)
            spelled = {"@dt": value.isoformat()}
        case 6 | 7 if made:
            return rng.choice(made)
        case 6 | 7 | 8:
            items = some()
            value, spelled = [v for v, _ in items], [s for _, s in items]
        case 9:
            items = some()
            value, spelled = tuple(v for v, _ in items), {"@t": [s for _, s in items]}
        case 10:
            items = list(enumerate(some())) or [(0, (0, 0))]
            value, spelled = {k: v for k, (v, _) in items}, {"@d": [[k, s] for k, (_, s) in items]}
        case choice:
            items = {text(): item for item in some()}
            value, spelled = {k: v for k, (v, _) in items.items()}, {k: s for k, (_, s) in items.items()}
            if choice == 12 and items:
                value, spelled = Plain(**value), {**cls("Plain"), "@s": spelled}
    made.append((value, spelled))
    return value, spelled


def random_values():
    for seed in range(1500):
        rng, made = random.Random(seed), []
        pairs = [random_value(rng, 0, made) for _ in range(3)]
        label, pickler_class, protocol = PICKLERS[seed % len(PICKLERS)]
        emit(f"seed {seed}, {label}", dump([v for v, _ in pairs], pickler_class, protocol), [s for _, s in pairs])


def stored(name, connection, obj, state=UNSPELLED):
    record, _ = connection.db().storage.load(obj._p_oid)
    emit(name, record, state, references(record), cls=f"{type(obj).__module__}.{type(obj).__name__}")
    return record


def ref(obj, **more):
    return {"@ref": obj._p_oid.hex(), **more}


def typed(obj, **more):
    return ref(obj, **{"@of": f"{type(obj).__module__}.{type(obj).__name__}"}, **more)


def reference_forms():
    databases = {}
    main = ZODB.DB(None, databases=databases, database_name="main").open()
    ZODB.DB(None, databases=databases, database_name="other")
    other = main.get_connection("other")
    near, bare, weak, far, far_bare = (
        PersistentMapping(),
        WithNewArgs(),
        PersistentMapping(),
        PersistentMapping(),
        WithNewArgs(),
    )
    other.root.targets, main.root.targets = [far, far_bare], [near, bare, weak]
    bare.title = "size"
    transaction.commit()
    holder = main.root.holder = PersistentMapping()
    holder["all"] = [near, bare, near, far, far_bare, persistent.wref.WeakRef(weak), persistent.wref.WeakRef(far)]
    transaction.commit()
    elsewhere, weakly = {"@db": "other"}, {"@weak": True}
    spelled = [typed(near), ref(bare), typed(near), typed(far, **elsewhere), ref(far_bare, **elsewhere)]
    state = {"data": {"all": [*spelled, ref(weak, **weakly), ref(far, **weakly, **elsewhere)]}}
    record = stored("every reference form", main, holder, state)
    emit("compressed", compress(record), state, references(record), compressed=True)
    stored("__getnewargs__", main, bare, {"title": "size"})


def btrees():
    connection = ZODB.DB(None).open()
    for family in FAMILIES:
        module = importlib.import_module(f"BTrees.{family}BTree")
        key = {"O": "k{:05}".format, "f": lambda n: struct.pack(">H", n), "Q": lambda n: 2**62 + n}.get(family[0], int)
        value = {"F": lambda n: n + 0.5, "s": lambda n: b"%06d" % n}.get(family[1], int)

        def spell(item):
            return {"@b": base64.b64encode(item).decode()} if isinstance(item, bytes) else item

        for kind in ("BTree", "Bucket", "TreeSet", "Set"):
            for size in (0, 3, 1200):
                is_set = kind.endswith("Set")
                items = [key(n) if is_set else (key(n), value(n)) for n in range(size)]
                tree = connection.root.tree = getattr(module, family + kind)(items)
                transaction.commit()
                name = f"{family}{kind} of {size}"
                spelled = [spell(item) if is_set else list(map(spell, item)) for item in items]
                marker = "@ks" if is_set else "@kv"
                if "Tree" not in kind or size == 3:
                    if family + kind != "fsBucket":
                        stored(name, connection, tree, {marker: spelled})
                    else:
                        stored(name, connection, tree)
                elif size == 0:
                    stored(name, connection, tree, None)
                else:
                    children, first = tree.__getstate__()
                    inner = [spell(child) if i % 2 else typed(child) for i, child in enumerate(children)]
                    stored(name, connection, tree, {"@children": inner, "@first": typed(first)})
                    bucket = {marker: spelled[: len(first)], "@next": typed(first._next)}
                    stored(f"{name}, first bucket", connection, first, bucket)


def persistent_objects():
    reference_forms()
    btrees()


def corpus(path):
    for number, record in enumerate(codec_corpus.records(Path(path))):
        emit(f"record {number}", record, refs=references(record))


def databases(folder):
    for path in codec_corpus.databases(Path(folder)):
        emit(str(path), b"")


if __name__ == "__main__":
    sets = {"values": values, "random": random_values, "persistent": persistent_objects}
    {**sets, "corpus": corpus, "databases": databases}[sys.argv[1]](*sys.argv[2:])
