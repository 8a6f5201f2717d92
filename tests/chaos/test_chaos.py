"""Faults beside tellers: CHAOS_FAULTS says how many, and CHAOS_SEED which."""

import json
import os
import subprocess

import pytest
from chaos_bank import read_whole
from chaos_checker import outcomes, violations
from chaos_faults import Site

from harness.daemons import run_command
from harness.postgres import ROOT

FAULTS, SEED = int(os.environ.get("CHAOS_FAULTS", "100")), int(os.environ.get("CHAOS_SEED", "1"))

pytestmark = [pytest.mark.long, pytest.mark.timeout(300 + 5 * FAULTS)]


def verdict(site):
    site.bank.close()
    return violations(site.bank.histories, *read_whole(site.daemons[0].address))


def test_nothing_is_lost_torn_or_half_applied(stack, cluster, start_daemon):
    site = Site(stack, cluster, start_daemon, SEED)
    site.suffer(FAULTS)
    assert verdict(site)[:10] == []
    checked = run_command("check", "--dsn", cluster.database.dsn)
    assert checked.returncode == 0, checked.stdout + checked.stderr
    print(f"seed {SEED}: {dict(site.faults)}\n{dict(outcomes(site.bank.histories))}")


# The file, its text, what replaces that, the fault that brings the bug out, and what the checker must say.
BUGS = {
    "a commit that does not wait for the disk": (
        "internal/pg/pg.go", "'synchronous_commit', 'on'", "'synchronous_commit', 'off'", "kill PostgreSQL", "lost",
    ),
    "no check of serials": (
        "storage/claims.go", "stores = append(stores, claim{c.oid, c.serial})", "", None, "half applied",
    ),
    "an invalidation that leaves an object out": (
        "internal/server/outbox.go", "commit.TID, commit.OIDs)", "commit.TID, commit.OIDs[1:])", None, "torn read",
    ),
}  # fmt: skip


@pytest.mark.parametrize("bug", BUGS)
def test_the_checker_catches_a_planted_bug(stack, cluster, start_daemon, tmp_path, monkeypatch, bug):
    name, right, wrong, fault, kind = BUGS[bug]
    source = (ROOT / name).read_text()
    assert source.count(right) == 1
    (tmp_path / "planted.go").write_text(source.replace(right, wrong))
    (tmp_path / "overlay.json").write_text(json.dumps({"Replace": {str(ROOT / name): str(tmp_path / "planted.go")}}))
    build = ["go", "build", "-overlay", tmp_path / "overlay.json", "-o", tmp_path / "planted", "./cmd/pgjsonb-storaged"]
    subprocess.run(build, cwd=ROOT, check=True)
    monkeypatch.setenv("PGJSONB_TEST_DAEMON", str(tmp_path / "planted"))

    site = Site(stack, cluster, start_daemon, SEED)
    cluster.database.sql("CHECKPOINT")
    for _ in range(4):
        site.bank.wait_for_work(total=30)
        if fault:
            site.strike(fault, 0, 0)
    assert kind in {violation.partition(":")[0] for violation in verdict(site)}
