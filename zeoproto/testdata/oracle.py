"""Answer questions with ZEO's own marshalling and its client's reply handling.

Each line of stdin is a JSON pair of a Python expression and base64 data, which
the expression sees as `data`. Its value, bytes or text, goes to stdout.
"""

import base64
import collections
import concurrent.futures
import datetime
import decimal
import json
import logging
import sys
import types

import ZEO.asyncio.client
from ZEO.asyncio import marshal
from ZODB._compat import dumps, loads
from ZODB.Connection import TransactionMetaData
from ZopeUndo.Prefix import Prefix


class Pairs(dict):
    def __reduce__(self):
        return dict, (list(self.items()),)


class Filled(dict):
    def __reduce__(self):
        return dict, (), None, None, iter(self.items())


def encode(encoding, *message):
    return marshal.encoder(encoding.encode())(*message)


def decode(encoding, frame):
    assert int.from_bytes(frame[:4], "big") == len(frame) - 4
    return marshal.decoder(encoding.encode())(frame[4:])


def raised(encoding, frame):
    """Describe what the stock client raises for a reply to call 7."""
    future = concurrent.futures.Future()
    protocol = ZEO.asyncio.client.Protocol
    client = types.SimpleNamespace(
        name="test",
        futures={7: future},
        decode=lambda frame: decode(encoding, frame),
        exception_type_type=protocol.exception_type_type,
    )
    protocol.message_received(client, frame)
    error = future.exception(0)
    return f"{type(error).__name__}: {error}"


def stored(extension):
    return TransactionMetaData(extension=extension).extension_bytes


NAMES = dict(globals(), collections=collections, datetime=datetime, decimal=decimal)
NAMES.update(dumps=dumps, loads=loads, Prefix=Prefix)
logging.disable()
for line in sys.stdin:
    expression, data = json.loads(line)
    value = eval(expression, dict(NAMES, data=base64.b64decode(data or "")))
    print(base64.b64encode(value if isinstance(value, bytes) else str(value).encode()).decode(), flush=True)
