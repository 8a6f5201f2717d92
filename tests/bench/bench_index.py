"""Look an object up among a million, by a scan and through `index create`: make bench-index"""

import statistics
import tempfile
import time
from contextlib import closing
from pathlib import Path

from harness.daemons import Daemon, run_command

OBJECTS, ROUNDS = 1_000_000, 9
FILL = f"""
INSERT INTO object_state (zoid, tid, state_size, creates_object, class_mod, class_name, refs, state)
SELECT n, 1, 800, true, 'site', 'Document', '{{}}',
       jsonb_build_object('title', 'Item ' || n, 'rank', n, 'body', repeat(md5(n::text), 20))
FROM generate_series(1, {OBJECTS}) AS n"""
LOOKUPS = {
    "text": ("title", "state->>'title' = 'Item {}'"),
    "number": ("rank", "zodb.as_number(state->'rank') = {}"),
}


def measure(database, condition):
    times = []
    with database.connect() as sql:
        for zoid in range(1, OBJECTS, OBJECTS // ROUNDS + 1):
            query = f"SELECT zoid FROM object_state WHERE class_name = 'Document' AND {condition.format(zoid)}"
            started = time.perf_counter()
            assert sql.execute(query).fetchall() == [(zoid,)]
            times.append(time.perf_counter() - started)
    return statistics.median(times)


def main(directory):
    with closing(Daemon(directory, None).start()) as daemon:
        database = daemon.embedded

        def index(*args):
            run_command("index", *args, "--dsn", database.dsn, timeout=600, check=True)

        index("drop", "--defaults")
        database.sql(FILL)
        database.sql("VACUUM ANALYZE object_state")
        for kind, (path, condition) in LOOKUPS.items():
            scan = measure(database, condition)
            index("create", "Document", path, "--type", kind)
            indexed = measure(database, condition)
            print(f"| {kind} | {scan * 1000:.0f} ms | {indexed * 1000:.2f} ms | {scan / indexed:.0f}× |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        main(Path(temporary))
