"""Measures the codec beside zodb-json-codec: codec_bench.py CODECBENCH DATABASE

Both get the same records and one core. They take turns, and the least CPU time of each counts.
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


def cpu_seconds(function: Callable[[Any], object], inputs: Sequence[object]) -> float:
    start = time.process_time()
    for item in inputs:
        function(item)
    return time.process_time() - start


def peer_decode(row: tuple[str, str, str]) -> object:
    """The peer has no call from JSON text to a record: its storage parses the text in Python first."""
    module, name, state = row
    return peer.encode_zodb_record({"@cls": [module, name], "@s": json.loads(state)})


def main(program: str, database: str) -> None:
    if sys.platform == "linux":
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    records = list(codec_corpus.records(Path(database)))
    framed = b"".join(struct.pack(">I", len(record)) + record for record in records)
    rows = [peer.decode_zodb_record_for_pg_json(record)[:3] for record in records]
    ours, theirs = [], []
    for _ in range(ROUNDS):
        ours.append(json.loads(subprocess.run([program], input=framed, stdout=subprocess.PIPE, check=True).stdout))
        theirs.append([cpu_seconds(peer.decode_zodb_record_for_pg_json, records), cpu_seconds(peer_decode, rows)])

    megabytes = sum(map(len, records)) / 1e6
    print(f"{len(records)} records, {megabytes:.1f} MB; MB of pickle per CPU second, best of {ROUNDS}")
    print(f"{'':16}{'codec':>8}{'zodb-json-codec':>17}{'ratio':>7}")
    for i, direction in enumerate(("record to JSON", "JSON to record")):
        our, their = (megabytes / min(run[i] for run in runs) for runs in (ours, theirs))
        print(f"{direction:16}{our:8.0f}{their:17.0f}{our / their:7.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
