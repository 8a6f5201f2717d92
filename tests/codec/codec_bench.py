"""Measures the codec beside zodb-json-codec: codec_bench.py CODECBENCH DATABASE

Both get the same records and one core. They take turns, a batch at a time, so that a
busy machine slows both alike. For each batch, the least CPU time of several rounds counts.
"""

import json
import os
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import codec_corpus
import zodb_json_codec as peer

ROUNDS = 3
BATCH = 4000


def cpu_seconds(function: Callable[[Any], object], inputs: Sequence[object]) -> float:
    start = time.process_time()
    for item in inputs:
        function(item)
    return time.process_time() - start


def peer_decode(row: tuple[str, str, str]) -> object:
    """The peer has no call from JSON text to a record: its storage parses the text in Python first."""
    module, name, state = row
    return peer.encode_zodb_record({"@cls": [module, name], "@s": json.loads(state)})


def framed(data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + data


def measure(codec: subprocess.Popen[bytes], records: list[bytes]) -> list[float]:
    """CPU seconds: ours to JSON and back, then the peer's."""
    assert codec.stdin is not None and codec.stdout is not None
    batch = framed(b"".join(map(framed, records)))
    rows = [peer.decode_zodb_record_for_pg_json(record)[:3] for record in records]
    rounds = []
    for _ in range(ROUNDS):
        codec.stdin.write(batch)
        codec.stdin.flush()
        ours = json.loads(codec.stdout.readline())
        rounds.append(
            [*ours, cpu_seconds(peer.decode_zodb_record_for_pg_json, records), cpu_seconds(peer_decode, rows)]
        )
    return [min(times) for times in zip(*rounds, strict=True)]


def main(program: str, database: str) -> None:
    if sys.platform == "linux":
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    records = list(codec_corpus.records(Path(database)))
    with subprocess.Popen([program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as codec:
        batches = [measure(codec, records[start : start + BATCH]) for start in range(0, len(records), BATCH)]
    seconds = [sum(times) for times in zip(*batches, strict=True)]

    megabytes = sum(map(len, records)) / 1e6
    print(f"{len(records)} records, {megabytes:.1f} MB; MB of pickle per CPU second, best of {ROUNDS}")
    print(f"{'':16}{'codec':>8}{'zodb-json-codec':>17}{'ratio':>7}")
    for i, direction in enumerate(("record to JSON", "JSON to record")):
        our, their = megabytes / seconds[i], megabytes / seconds[i + 2]
        print(f"{direction:16}{our:8.0f}{their:17.0f}{our / their:7.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
