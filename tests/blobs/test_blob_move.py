"""`blobs move`, beside a running daemon."""

import subprocess

import pytest
from blob_steps import MIB, assert_holds, content, sizes_in_s3, write

from harness.daemons import binary, environment, run_command
from harness.s3 import age_unused_keys
from harness.waiting import PATIENCE, wait_until

SIZES = [0, 1000, MIB, 5 * MIB]
CONTENTS = {f"of{size}": content(size) for size in SIZES}


@pytest.fixture
def move_to(s3, database, tmp_path):
    """The arguments of a move with that threshold."""
    place = "--dsn", database.dsn, "--data-dir", tmp_path / "mover", *s3.flags()
    return lambda threshold: ["blobs", "move", *place, "--blob-threshold", threshold]


def succeed(*args):
    result = run_command(*args)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_blobs_move_both_ways(start_s3_daemon, s3, clients, database, move_to):
    daemon = start_s3_daemon("--blob-threshold", "never", "--blob-cache-size", "0")
    write(clients.db(daemon), **CONTENTS)
    assert "To S3: 2 blobs" in succeed(*move_to("1MiB"), "--dry-run")
    assert s3.keys() == set()

    for threshold, moved, in_s3 in ("1MiB", 2, SIZES[2:]), ("0", 2, SIZES), ("0", 0, SIZES), ("never", 4, []):
        assert f"Moved {moved} blobs" in succeed(*move_to(threshold))
        assert sizes_in_s3(database) == in_s3
        assert_holds(clients.db(daemon), **CONTENTS)
        s3.assert_matches(database)
    wait_until(lambda: database.value("SELECT count(*) FROM pgjsonb_blob_chunk") == 5, "the first chunks to go")


@pytest.mark.parametrize("killed", [False, True], ids=["held up", "killed"])
@pytest.mark.parametrize(
    ("before", "after", "fault", "method"),
    [("never", "0", "stall-reply", "PUT"), ("0", "never", "stall-body", "GET")],
    ids=["into S3", "out of S3"],
)
@pytest.mark.client("stock")
def test_a_move_midway(start_s3_daemon, s3, clients, database, move_to, before, after, fault, method, killed):
    daemon = start_s3_daemon("--blob-threshold", before)
    db = clients.db(daemon)
    for name, data in CONTENTS.items():
        write(db, **{name: data})
    third = database.value("SELECT zoid FROM blob_state WHERE blob_size = %s", MIB)
    s3.fail(fault, method, f"/{third:016x}/", times=1)
    with subprocess.Popen([binary(), *move_to(after)], env=environment()) as mover:
        try:
            wait_until(lambda: fault in s3.requests(method))
            assert sizes_in_s3(database) == (SIZES[:2] if after == "0" else SIZES[2:])
            assert_holds(clients.db(daemon), **CONTENTS)
            changed = {f"of{MIB}": b"changed while it was being moved"}
            write(db, **changed)
            if not killed:
                s3.heal()
                assert mover.wait(PATIENCE) == 0
        finally:
            mover.kill()
    s3.heal()

    assert f"Moved {3 if killed else 0} blobs" in succeed(*move_to(after))
    assert len(sizes_in_s3(database)) == (5 if after == "0" else 0)
    assert_holds(clients.db(daemon), **CONTENTS | changed)
    age_unused_keys(database)
    s3.assert_matches(database)
