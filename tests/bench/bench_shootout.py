"""zodbshootout, RelStorage's own benchmark, on every storage: make bench-shootout"""

import json
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

from bench_report import table
from bench_storages import OURS, PEERS, Contender, start_postgres

TESTS = "add", "update", "cold", "hot"
ROUNDS = 3


def shoot(contender):
    """Yields each test's name and median. Storages run one by one, since two call their section <pgjsonb>."""
    config, results = contender.directory / "shootout.conf", contender.directory / "shootout.json"
    lines = contender.section().splitlines()
    imports = [line for line in lines if line.startswith("%")]
    config.write_text("\n".join([*imports, "<zodb storage>", *lines[len(imports) :], "</zodb>"]))
    results.unlink(missing_ok=True)
    options = "--processes 1 --values 5 --warmups 1 --loops 1 --quiet --object-counts 100 --object-size 800 -c 1"
    command = [sys.executable, "-m", "zodbshootout", *options.split(), "--include-mapping", "false", "-o", results]
    ran = subprocess.run([*command, config, *TESTS], capture_output=True, text=True)
    if ran.returncode:
        sys.exit(f"zodbshootout failed on {contender.name}:\n{ran.stdout}{ran.stderr}")
    for test in json.loads(results.read_text())["benchmarks"]:
        values = [value for run in test["runs"] for value in run.get("values", [])]
        yield test["metadata"]["name"].rpartition(": ")[2], statistics.median(values)


if __name__ == "__main__":
    times = defaultdict(lambda: defaultdict(list))
    with tempfile.TemporaryDirectory() as temporary, ExitStack() as stack:
        postgres = start_postgres(stack, Path(temporary))
        contenders = [Contender(stack, name, postgres, Path(temporary) / name) for name in PEERS + OURS]
        for contender in contenders * ROUNDS:
            for name, seconds in shoot(contender):
                times[name][contender.name].append(seconds)
    print(table(times.items(), PEERS + OURS))
