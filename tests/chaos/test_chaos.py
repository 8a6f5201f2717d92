"""Faults beside tellers: CHAOS_FAULTS says how many, and CHAOS_SEED which."""

import json
import os
import subprocess
from collections import Counter

import pytest
from chaos_bank import read_whole
from chaos_checker import blob_violations, outcomes, violations
from chaos_faults import Site
from chaos_pair import Pair

from harness.daemons import run_command
from harness.postgres import ROOT

FAULTS, SEED = int(os.environ.get("CHAOS_FAULTS", "100")), int(os.environ.get("CHAOS_SEED", "1"))

pytestmark = [pytest.mark.long, pytest.mark.timeout(300 + 5 * FAULTS)]


@pytest.fixture
def pair(stack, new_cluster):
    return Pair(stack, new_cluster)


def kind_of(violation):
    return violation.partition(":")[0]


def verdict(site):
    site.end_workload()
    address = site.daemons[0].address
    found = violations(site.bank.histories, *read_whole(address), site.pair.failovers)
    for clerk in site.clerks:
        found += blob_violations(clerk, clerk.read_whole(address))
    return found


def test_nothing_is_lost_torn_or_half_applied(stack, pair, s3, start_daemon):
    site = Site(stack, pair, s3, start_daemon, SEED)
    try:
        site.suffer(FAULTS)
        site.packer.wait_for_garbage()
    finally:
        print(f"seed {SEED}\n{site.tally()}")
    found = verdict(site)
    print(f"transfers: {dict(outcomes(site.bank.histories))}")
    for clerk in site.clerks:
        print(f"blobs of {clerk.name}: {dict(clerk.tally())}")
    print(f"packs: {dict(site.packer.tally)}")
    assert not found, "\n".join([str(Counter(map(kind_of, found))), *found[:20]])
    assert site.hit.total() >= 0.9 * FAULTS, "too many faults missed"
    checked = run_command("check", "--dsn", pair.primary.database.dsn, *s3.flags())
    assert checked.returncode == 0, checked.stdout + checked.stderr


# The file, its text, what replaces that, the fault that brings the bug out, and what the checker must say.
BUGS = {
    "a cancelled wait for the standby is acknowledged": (
        "internal/pg/durable.go", "return conn.PgConn().CustomData()[cancelledKey] != nil", "return false",
        ("standby_away", "cancel the waits", "promote the standby"), "lost",
    ),
    "a commit that does not wait for the disk": (
        "internal/pg/durable.go", "'synchronous_commit', 'on'", "'synchronous_commit', 'off'",
        ("at_any_time", "kill PostgreSQL"), "lost",
    ),
    "no check of serials": (
        "storage/claims.go", "stores = append(stores, claim{c.oid, c.serial})", "", None, "half applied",
    ),
    "an invalidation that leaves an object out": (
        "internal/server/outbox.go", "commit.TID, commit.OIDs)", "commit.TID, commit.OIDs[1:])", None, "torn read",
    ),
}  # fmt: skip


@pytest.mark.parametrize("bug", BUGS)
def test_the_checker_catches_a_planted_bug(stack, pair, s3, start_daemon, tmp_path, monkeypatch, bug):
    name, right, wrong, fault, kind = BUGS[bug]
    source = (ROOT / name).read_text()
    assert source.count(right) == 1
    (tmp_path / "planted.go").write_text(source.replace(right, wrong))
    (tmp_path / "overlay.json").write_text(json.dumps({"Replace": {str(ROOT / name): str(tmp_path / "planted.go")}}))
    build = ["go", "build", "-overlay", tmp_path / "overlay.json", "-o", tmp_path / "planted", "./cmd/pgjsonb-storaged"]
    subprocess.run(build, cwd=ROOT, check=True)
    monkeypatch.setenv("PGJSONB_TEST_DAEMON", str(tmp_path / "planted"))

    site = Site(stack, pair, s3, start_daemon, SEED)
    pair.primary.database.sql("CHECKPOINT")
    for _ in range(4):
        site.bank.wait_for_work(total=30)
        if fault:
            site.play(*fault)
    assert kind in set(map(kind_of, verdict(site)))
