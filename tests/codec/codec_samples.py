"""Values that applications store, each with the JSON that docs/json-format.md promises for it."""

import collections
import copyreg
import datetime as dt
import decimal
import enum
import fractions
import math
import struct
import uuid
import zoneinfo

import pytz
from DateTime import DateTime
from persistent import Persistent

# In place of JSON that differs between protocols or Pythons, or is too long to spell.
UNSPELLED = object()


class Comparable:
    def __eq__(self, other):
        return type(self) is type(other) and vars(self) == vars(other)

    def __hash__(self):
        return 0


class Plain(Comparable):
    def __init__(self, **attributes):
        vars(self).update(attributes)


class Outer:
    class Nested(Comparable):
        pass


class Slotted:
    __slots__ = ("a", "b")

    def __init__(self):
        self.a, self.b = 1, "two"

    def __eq__(self, other):
        return (self.a, self.b) == (other.a, other.b)


class Reducing(Comparable):
    def __init__(self, size):
        self.size = size

    def __reduce__(self):
        return Reducing, (self.size,), {"colour": "red"}


class WithKeywords(Comparable):
    def __new__(cls, *args, **keywords):
        return super().__new__(cls)

    def __getnewargs_ex__(self):
        return (1,), {"unit": "m"}


class Registered(Comparable):
    pass


class List(list):
    pass


class Dict(dict):
    pass


class Str(str):
    pass


class Set(set):
    pass


class Colour(enum.Enum):
    RED = 1


class Permission(enum.IntFlag):
    READ = 4
    WRITE = 2


class Island(dt.tzinfo, Comparable):
    def utcoffset(self, _):
        return dt.timedelta(hours=1)


class WithNewArgs(Persistent):
    def __new__(cls, *args):
        return super().__new__(cls)

    def __getnewargs__(self):
        return ("size", 3)


Point = collections.namedtuple("Point", "x y")
copyreg.add_extension(__name__, "Registered", 240)


def having(value, **attributes):
    vars(value).update(attributes)
    return value


def cls(name, module=__name__):
    return {"@cls": [module, name]}


def reduce(function, *args, **more):
    return {"@reduce": {"callable": function, "args": {"@t": list(args)}, **more}}


def scalars():
    yield "constants", [None, True, False], [None, True, False]
    floats = [1.0, 1e16, 1e100, 0.1, -1.5e3, 5e-324, 2.2250738585072009e-308, 1.7976931348623157e308, 1e-5, 1e22]
    yield "floats", floats, floats
    yield "zeros", [-0.0, 0.0], [0.0, 0.0]
    yield "infinities", [math.inf, -math.inf], [{"@f": "Infinity"}, {"@f": "-Infinity"}]
    nans = [math.nan, -math.nan, struct.unpack(">d", bytes.fromhex("7ff8000000000abc"))[0]]
    yield "nan", nans, [{"@f": "NaN"}] * 3
    edges = [sign * 2**bits + d for bits in (0, 7, 8, 16, 31, 32, 53, 63, 64) for d in (-1, 0, 1) for sign in (1, -1)]
    edges += [10**18, 10**400, -(10**400), 10**1000]
    yield "integers", edges, [n if -(2**63) <= n < 2**63 else {"@bi": str(n)} for n in edges]
    texts = ["", "é€😀", "'\"\\\n\t\r\x1a\x01\x7f/", "\\u0000", "\ufffd\uffff\u2028", "x" * 255, "é" * 40_000]
    yield "text", texts, texts
    odd = ["a\0b", "\0", "\ud800", "x\ud83d\ude00"]
    yield "nul and surrogates", odd, [{"@str": p} for p in (["a", 0, "b"], [0], [0xD800], ["x", 0xD83D, 0xDE00])]
    yield "bytes", [b"", b"abc", b"\xff\0\n"], [{"@b": ""}, {"@b": "YWJj"}, {"@b": "/wAK"}]
    yield "long bytes", [bytes(range(256)) * 300, bytearray(b"ab"), bytearray()], UNSPELLED


def containers():
    order = {"zebra": 1, "a": 2, "mango": 3, "": 4, "b": 5}
    yield "key order", [order, dict(order), dict(reversed(order.items()))], [order] * 3
    plain = {"@id": 1, "@type": 2, "@": 3, "callable": 4}
    yield "keys that stay plain", plain, plain
    for key in ("@t", "@ref", "@cls", "@s", "@d", "@dt", "@of", "@cycle"):
        yield f"key {key}", {key: 1, "a": 2}, {"@d": [[key, 1], ["a", 2]]}
    yield "odd text keys", {"a\0": 1, "\udc80": 2}, {"@d": [[{"@str": ["a", 0]}, 1], [{"@str": [0xDC80]}, 2]]}
    yield "other keys", {2: 0, None: 0, (1,): 0, 1.5: 0}, {"@d": [[2, 0], [None, 0], [{"@t": [1]}, 0], [1.5, 0]]}
    yield "tuples", [tuple(range(n)) for n in range(6)], [{"@t": list(range(n))} for n in range(6)]
    yield "empty", [[], {}, set(), frozenset()], [[], {}, {"@set": []}, {"@fset": []}]
    yield "sets", [{1}, {1, 2}, frozenset({3, 4})], [{"@set": [1]}, {"@set": [1, 2]}, {"@fset": [3, 4]}]
    for size in (1000, 1001, 2002):
        numbers = list(range(size))
        mapping = dict.fromkeys(map(str, reversed(numbers)), 0)
        yield f"batches of {size}", [numbers, mapping, set(numbers)], [numbers, mapping, {"@set": numbers}]
        yield f"batches of {size} in subclasses", [List(numbers), collections.OrderedDict(mapping)], UNSPELLED


def sharing():
    items, mapping, pair, instance = [1], {"a": 1}, (1, 2), Plain(a=1)
    spelled = [[1], {"a": 1}, {"@t": [1, 2]}, {**cls("Plain"), "@s": {"a": 1}}]
    yield "used twice", [items, mapping, pair, instance] * 2, spelled * 2
    yield "equal but distinct", [[1], [1], "".join("ab"), "".join("ab"), "ab"], [[1], [1], "ab", "ab", "ab"]
    inner = {"@t": [{"@t": [1, 2]}]}
    yield "shared first item", [pair, (pair,), ((pair,),)], [{"@t": [1, 2]}, inner, {"@t": [inner]}]
    four = (1, 2, 3, 4)
    yield "marked first item", [(four,), ((tuple("abcd"), 1), 2)], UNSPELLED
    yield "shared attributes", [instance, vars(instance)], [spelled[3], {"a": 1}]
    chain = [None]
    for _ in range(1100):
        chain.append((chain[-1],))
    yield "a chain too deep to repeat", chain, UNSPELLED
    yield "one long text many times", ["x" * 50_000] * 100, ["x" * 50_000] + [{"@same": True}] * 99


def cycles():
    ring = [1]
    ring.append(ring)
    yield "cyclic list", ring, [1, {"@cycle": 1}]
    mapping = {}
    mapping["self"] = {1: mapping}
    yield "cyclic dict", mapping, {"self": {"@d": [[1, {"@cycle": 4}]]}}
    parent = Plain()
    parent.child = Plain(parent=parent)
    child = {**cls("Plain"), "@s": {"parent": {"@cycle": 4}}}
    yield "cyclic instances", [parent], [{**cls("Plain"), "@s": {"child": child}}]
    yield "cyclic instances entered twice", [parent, parent.child], UNSPELLED
    clique = [Plain() for _ in range(12)]
    for member in clique:
        member.friends = list(clique)
    yield "cyclic clique", clique, UNSPELLED
    for size in (0, 1, 4):
        knot = ("text",) * size + ([],)
        knot[-1].append(knot)
        spelled = {"@t": ["text"] * size + [[{"@cycle": 3}]]}
        yield f"cyclic tuple of {size + 1}", ["text", (knot,)], ["text", {"@t": [spelled]}]
    for kind, marker in ((set, "@set"), (frozenset, "@fset")):
        member = Plain()
        member.group = kind([member])
        yield f"cyclic {kind.__name__}", member.group, {marker: [{**cls("Plain"), "@s": {"group": {"@cycle": 4}}}]}


def objects():
    yield "class", [Plain, math.sqrt], [cls("Plain"), cls("sqrt", "math")]
    yield "instance", Plain(z=1, a=2), {**cls("Plain"), "@s": {"z": 1, "a": 2}}
    yield "instance without state", Plain(), reduce(cls("Plain"), newobj=True)
    yield "nested class", having(Outer.Nested(), a=1), UNSPELLED
    yield "extension code", having(Registered(), a=1), UNSPELLED
    yield "slots", Slotted(), {**cls("Slotted"), "@s": {"@t": [None, {"a": 1, "b": "two"}]}}
    yield "reduce", having(Reducing(3), colour="red"), reduce(cls("Reducing"), 3, state={"colour": "red"})
    yield "keywords for __new__", having(WithKeywords(), a=1), UNSPELLED
    ordered = reduce(cls("OrderedDict", "collections"), items=[["b", 1], ["a", 2]])
    yield "OrderedDict", collections.OrderedDict(b=1, a=2), ordered
    yield "defaultdict", collections.defaultdict(list, a=[1]), UNSPELLED
    yield "deque", [collections.deque([1, 2]), collections.deque([1], 5), collections.Counter("aab")], UNSPELLED
    yield "subclasses", [having(c, a=1) for c in (List([1, 2]), Dict(k=1), Str("text"), Set({1}))], UNSPELLED
    yield "bare subclasses", [List([1]), Dict(), Str(""), Point(1, 2)], UNSPELLED
    yield "enums", [Colour.RED, Permission.READ | Permission.WRITE], UNSPELLED
    yield "others", [1j, range(3), slice(1, 2), fractions.Fraction(1, 3), Ellipsis, type(None)], UNSPELLED
    yield "Decimal", [decimal.Decimal("1.50"), decimal.Decimal("-1E+3")], [{"@dec": "1.50"}, {"@dec": "-1E+3"}]
    ids = [uuid.UUID(int=5), uuid.UUID("f22c40b1-20e4-4fcb-9eff-0b8f4d6d88ef")]
    yield "UUID", ids, [{"@uuid": str(value)} for value in ids]


def times():
    noon = dt.datetime(2024, 7, 1, 12, 30, 15)
    offsets = [dt.timedelta(minutes=-210), dt.timedelta(seconds=19815), dt.timedelta(microseconds=-1)]
    zones = [None, dt.timezone.utc, pytz.utc, pytz.FixedOffset(-61), *map(dt.timezone, offsets)]
    moments = [noon.replace(tzinfo=zone) for zone in zones * 2] + [dt.datetime.min, dt.datetime.max]
    yield "datetimes", moments, [{"@dt": moment.isoformat()} for moment in moments]
    clocks = [dt.time(23, 59, 1, micros, zone) for zone in zones for micros in (0, 5)]
    yield "times", clocks, [{"@time": clock.isoformat()} for clock in clocks]
    yield "date", [dt.date.min, noon.date()], [{"@date": "0001-01-01"}, {"@date": "2024-07-01"}]
    yield "timedelta", dt.timedelta(-1, 2, 3), {"@td": [-1, 2, 3]}
    yield "fold", [noon.replace(fold=1), dt.time(1, fold=1)], UNSPELLED
    vienna, local = "Europe/Vienna", "2024-07-01T12:30:15"
    named = {
        "pytz": (
            pytz.timezone(vienna).localize(noon).tzinfo,
            {"@dt": local + "+02:00", "@tz": {"name": vienna, "pytz": [vienna, 7200, 3600, "CEST"]}},
        ),
        "static pytz": (
            pytz.timezone("Etc/GMT+5"),
            {"@dt": local, "@tz": {"name": "Etc/GMT+5", "pytz": ["Etc/GMT+5"]}},
        ),
        "zoneinfo": (zoneinfo.ZoneInfo(vienna), {"@dt": local, "@tz": {"name": vienna, "zoneinfo": vienna}}),
        "named offset": (dt.timezone(dt.timedelta(hours=1), "A"), {"@dt": local + "+01:00", "@tz": {"name": "A"}}),
        "own tzinfo": (Island(), {"@dt": local, "@tz": {"tzinfo": reduce(cls("Island"))}}),
    }
    for name, (zone, spelled) in named.items():
        yield name, [noon.replace(tzinfo=zone), noon.replace(tzinfo=zone)], [spelled] * 2
    zope = {"@s": {"@t": [1719829815250000, False, "GMT+2"]}, "@dt": "2024-07-01T10:30:15.250000+00:00"}
    yield "Zope DateTime", DateTime("2024/07/01 12:30:15.25 GMT+2"), {**cls("DateTime", "DateTime.DateTime"), **zope}


def samples():
    """Yield (name, value, JSON)."""
    for group in (scalars, containers, sharing, cycles, objects, times):
        yield from group()
