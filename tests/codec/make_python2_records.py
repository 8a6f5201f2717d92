"""Prints codec/testdata/python2.jsonl, in the format of codec_oracle.py. Run it with Python 2.7."""

import base64
import collections
import datetime
import decimal
import io
import json
import pickle
import sys
import uuid

import cPickle


def unicode_of(data):
    return data.decode("utf-8")


class Classic:
    pass


class ClassicWithArgs:
    def __getinitargs__(self):
        return (1, "a")


# Without this base, Python 2 makes a classic class.
Modern = type("Modern", (object,), {})
ModernList = type("ModernList", (list,), {})
Reference = type("Reference", (object,), {})
DateTime = type("DateTime", (object,), {"__module__": "DateTime"})
sys.modules["DateTime"] = sys.modules[__name__]


def having(value, **attributes):
    vars(value).update(attributes)
    return value


def cls(name, **more):
    return dict({"@cls": ["__main__", name]}, **more)


def samples():
    """Yield (name, value, JSON or None, oids)."""
    strings = ["", "plain", "caf\xc3\xa9", "it's", "'\"\\\n\t\r\x7f", "x" * 256, "caf\xe9", "a\0b"]
    yield "str", strings, strings[:6] + [{"@b": "Y2Fm6Q=="}, {"@b": "YQBi"}], []
    texts = [unicode_of(text) for text in ("", "\xc3\xa9\xe2\x82\xac\xf0\x9f\x98\x80", "\\\n\r\x1a", "a\0")]
    yield "unicode", texts, texts[:3] + [{"@str": ["a", 0]}], []
    yield "mixed keys", {"a": 1, unicode_of("b"): 2, "c": "a"}, {"a": 1, "b": 2, "c": "a"}, []
    yield "keys that are one in JSON", {"\xc3\xa9": 1, unicode_of("\xc3\xa9"): 2}, None, []
    yield "8-bit key", {"\xe9": 1}, {"@d": [[{"@b": "6Q=="}, 1]]}, []
    small_long = 2**64 // 2**62
    numbers = [True, False, 0, -1, 2**31, 2**62, -(2**40), small_long, small_long * 0, 1.0, 0.1, 1e100, 1e16, -0.0]
    yield "numbers", numbers + [2**64], numbers[:-1] + [0.0, {"@bi": str(2**64)}], []
    yield "special floats", [float("inf"), float("nan")], [{"@f": "Infinity"}, {"@f": "NaN"}], []
    classic, modern = having(Classic(), a=1), having(Modern(), a=1)
    state = {"@s": {"a": 1}}
    spelled = [cls("Classic", **state), cls("Modern", **state)]
    yield "instances", [classic, modern, classic, having(Classic(), a=1)], spelled + spelled[:1] * 2, []
    yield "instances with arguments", [having(ClassicWithArgs(), a=1), Classic(), Modern()], None, []
    yield (
        "subclasses",
        [having(ModernList([1, 2]), a=1), collections.OrderedDict(a=1), collections.deque([1])],
        None,
        [],
    )
    knot = ([],)
    knot[0].append(knot)
    ring = Classic()
    ring.me = ring
    yield "cycles", [knot, ring], [{"@t": [[{"@cycle": 3}]]}, cls("Classic", **{"@s": {"me": {"@cycle": 2}}})], []
    moment = datetime.datetime(2009, 2, 13, 23, 31, 30)
    standard = [moment, moment.date(), decimal.Decimal("1.5"), uuid.UUID(int=2**100), {1}, frozenset([2])]
    spelled = [{"@dt": moment.isoformat()}, {"@date": "2009-02-13"}, {"@dec": "1.5"}, {"@uuid": str(standard[3])}]
    yield "standard values", standard, spelled + [{"@set": [1]}, {"@fset": [2]}], []
    old = {"@cls": ["DateTime", "DateTime"], "@s": {"_t": 1234567890.5}, "@dt": "2009-02-13T23:31:30.500000+00:00"}
    yield "old Zope DateTime", having(DateTime(), _t=1234567890.5), old, []
    yield "batches", [0] * 1001, [0] * 1001, []
    oid, high = "\0" * 7 + "\x05", "\0" * 7 + "\xff"
    ids = [oid, (high, Modern), (oid, ("m", "C")), (oid, None), ["w", ("\0" * 8,)], ["\0" * 8]]
    bare = {"@ref": "0000000000000005"}
    spelled = [bare, {"@ref": "00000000000000ff", "@of": "__main__.Modern"}]
    spelled += [dict(bare, **{"@of": of}) for of in ({"@t": ["m", "C"]}, None)]
    spelled += [{"@ref": "0" * 16, "@weak": True}, {"@pid": [{"@b": "AAAAAAAAAAA="}]}]
    yield "references", [having(Reference(), id=pid) for pid in ids], spelled, [5, 255]


def main():
    for name, value, state, oids in samples():
        for module in (cPickle, pickle):
            for protocol in (1, 2) if name in ("references", "batches") else (0, 1, 2):
                data = io.BytesIO()
                pickler = module.Pickler(data, protocol)
                pickler.persistent_id = lambda obj: obj.id if isinstance(obj, Reference) else None
                pickler.dump(Modern)
                pickler.dump(value)
                line = {"name": " ".join([name + ",", module.__name__, str(protocol)]), "refs": oids}
                line["record"] = base64.b64encode(data.getvalue())
                if state is not None:
                    line["state"] = state
                print(json.dumps(line, sort_keys=True, separators=(",", ":")))


main()
