"""Makes the committed corpus: make_small_corpus.py > smallcorpus/testdata/records.jsonl

It builds a small site in ZODB, edits it, and prints a line of JSON for every revision: the record, its class, and
the oids that it refers to. ZODB writes protocol 3 only, so the pages are also pickled in the other protocols.
"""

import base64
import collections
import datetime as dt
import decimal
import io
import json
import pickle
import random
import uuid
from collections.abc import Iterable
from typing import Any

import BTrees
import pytz  # type: ignore[import-untyped]
import transaction
import ZODB
from BTrees.fsBTree import fsBTree
from BTrees.Length import Length
from DateTime import DateTime  # type: ignore[import-untyped]
from persistent import Persistent
from persistent.list import PersistentList
from persistent.mapping import PersistentMapping
from persistent.wref import WeakRef
from ZODB.serialize import referencesf
from ZODB.utils import get_pickle_metadata, u64

WORDS = ["news", "Straße", "été", "новости", "新闻", "😀", 'a "quote"', "back\\slash", "two\nlines", "@ref", ""]
NUMBERS = [0, -1, 255, 256, 65535, 65536, 2**31, -(2**31) - 1, 2**63, -(10**30), 0.1, -0.0, 1e300, float("inf")]
ZONES = [None, dt.UTC, dt.timezone(dt.timedelta(hours=-3.5)), pytz.utc, pytz.FixedOffset(540)]


class Page(Persistent):
    def __init__(self, **attributes: Any) -> None:
        self.__dict__.update(attributes)


class Note:
    """Not persistent, so it is pickled inside the record of its page."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.thread = [self]


def attributes(number: int, rng: random.Random) -> dict[str, Any]:
    """One of four kinds of page: dates, scalars, containers, and shared and cyclic values."""
    title = " ".join(rng.sample(WORDS, 3))
    moment = dt.datetime(2004, 2, 29) + dt.timedelta(seconds=rng.randrange(10**9), microseconds=number % 3)
    tags = rng.sample(WORDS, 2)
    loop: dict[str, Any] = {"tags": tags}
    loop["self"] = loop
    kinds: list[dict[str, Any]] = [
        {
            "created": moment.replace(tzinfo=ZONES[number % len(ZONES)]),
            "local": pytz.timezone("Europe/Vienna").localize(moment),
            "modified": DateTime(f"{moment:%Y/%m/%d %H:%M:%S} GMT+2"),
            "event": (moment.date(), moment.time(), dt.timedelta(days=-number, seconds=5)),
        },
        {
            "numbers": rng.sample(NUMBERS, 8),
            "price": decimal.Decimal(number) / 8,
            "uid": uuid.UUID(int=rng.getrandbits(128)),
            "image": rng.randbytes(number * 16),
            "odd": ["nul\0", "lone \ud800", None, True, False],
        },
        {
            "by_number": {n: tags[n % 2] for n in rng.sample(range(1000), 4)},
            "by_pair": {(1, "a"): (), "@t": [[], {}]},
            "ordered": collections.OrderedDict(z=1, a=2),
            "sets": [set(rng.sample(range(99), 3)), frozenset([number])],
        },
        {"tags": tags, "same_tags": tags, "loop": loop, "note": Note(title)},
    ]
    return {"title": title, **kinds[number % len(kinds)]}


def build_site(root: Any, elsewhere: Page, rng: random.Random) -> list[Page]:
    pages = [Page(**attributes(number, rng)) for number in range(20)]
    root.pages = BTrees.family32.OO.BTree({f"page-{n}": page for n, page in enumerate(pages)})
    root.count = Length(len(pages))
    root.menu = PersistentList([*pages[:3], pages[0]])
    root.oids = fsBTree({b"%02d" % n: b"%06d" % n for n in range(5)})
    # The large trees have several buckets, and the others keep their items in their own record.
    for family, base in ((BTrees.family32, 0), (BTrees.family64, 2**40)):
        keys = [base + key for key in rng.sample(range(-300, 10**5), 150)]
        root()[f"indexes from {base}"] = PersistentMapping(
            large=family.II.BTree({key: key % 300 for key in keys}),
            members=family.II.TreeSet(keys),
            weights=family.IF.BTree({key: key % 7 / 4 for key in keys[:9]}),
            pages=family.IO.BTree(dict(zip(keys, pages[:5], strict=False))),
            words=family.OI.BTree({word: len(word) for word in WORDS}),
            unsigned=family.UU.Bucket({2**32 - 1: 1}),
            pairs=family.OO.Set([(1, "a"), (2, "b")]),
            empty=family.OO.BTree(),
        )
    transaction.commit()

    for page in pages[::3]:
        page.parent, page.related = root.pages, [page, rng.choice(pages)]
    root.links = Page(weak=WeakRef(pages[1]), foreign=elsewhere, weak_foreign=WeakRef(elsewhere))
    root.count.change(2**40)
    root.long_list = PersistentList(range(1002))  # more than one batch of APPENDS
    root.many_texts = PersistentList([f"t{n}" for n in range(300)] * 2)  # more than 255 memo entries
    transaction.commit()
    return pages


def emit(name: str, record: bytes, cls: str, oids: Iterable[bytes]) -> None:
    refs = [u64(oid) for oid in dict.fromkeys(oids)]
    print(json.dumps({"name": name, "class": cls, "refs": refs, "record": base64.b64encode(record).decode()}))


def emit_in_protocol(page: Page, protocol: int) -> None:
    oids: list[bytes] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, obj: Any) -> Any:
            if not isinstance(obj, Persistent):
                return None
            oids.append(obj._p_oid)
            return obj._p_oid, type(obj)

    state: Any = page.__getstate__()
    if protocol < 3:  # these have no opcode for the bytes of an oid
        state = {key: value for key, value in state.items() if key not in ("parent", "related")}
    record = io.BytesIO()
    pickler = Pickler(record, protocol)
    pickler.dump(Page)
    pickler.dump(state)
    emit(f"object {u64(page._p_oid)} in protocol {protocol}", record.getvalue(), f"{__name__}.Page", oids)


def main() -> None:
    databases: dict[str, Any] = {}
    database = ZODB.DB(None, databases=databases, database_name="main")
    ZODB.DB(None, databases=databases, database_name="other")
    connection = database.open()
    elsewhere = connection.get_connection("other").root.page = Page(title="elsewhere")
    transaction.commit()
    pages = build_site(connection.root, elsewhere, random.Random(1))

    for number, commit in enumerate(database.storage.iterator()):
        for revision in sorted(commit, key=lambda revision: revision.oid):
            cls = ".".join(get_pickle_metadata(revision.data))
            emit(f"object {u64(revision.oid)} in commit {number}", revision.data, cls, referencesf(revision.data))
    for protocol in (0, 1, 2, 4, 5):
        for page in pages[:8]:
            emit_in_protocol(page, protocol)


if __name__ == "__main__":
    main()
