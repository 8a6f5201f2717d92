"""Faults beside tellers: CHAOS_FAULTS says how many, and CHAOS_SEED which."""

import itertools
import json
import os
import subprocess
from collections import Counter
from pathlib import Path

import chaos_worker
import pytest
from chaos_bank import read_whole
from chaos_checker import blob_violations, outcomes, violations
from chaos_faults import Site
from chaos_interrupts import INTERRUPTS
from chaos_pair import Pair

from harness.daemons import run_command
from harness.postgres import ROOT
from harness.waiting import wait_until
from pgjsonb_client import ClientDisconnected, commit, committing
from pgjsonb_client.session import Session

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
        site.suffer_only_interrupts(20)
        site.suffer(FAULTS)
        site.packer.wait_for_garbage()
    finally:
        print(f"seed {SEED}\n{site.tally()}\ninterrupts: {dict(site.interrupter.tally)}")
    found = verdict(site)
    print(f"transfers: {dict(outcomes(site.bank.histories))}")
    for clerk in site.clerks:
        print(f"blobs of {clerk.name}: {dict(clerk.tally())}")
    print(f"packs: {dict(site.packer.tally)}")
    assert not found, "\n".join([str(Counter(map(kind_of, found))), *found[:20]])
    assert site.hit.total() >= 0.9 * FAULTS, "too many faults missed"
    assert {"loadBefore", "tpc_vote", "tpc_finish"} <= set(site.interrupter.tally), "too few interrupts"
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
        "storage/preconditions.go", "all = append(all, precondition{c.oid, c.serial, storing})", "",
        None, "half applied",
    ),
    "an invalidation that leaves an object out": (
        "cmd/pgjsonb-storaged/internal/server/outbox.go", "commit.TID, commit.OIDs)", "commit.TID, commit.OIDs[1:])",
        None, "torn read",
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


def plant_in_commit(monkeypatch, right, wrong):
    """Give the shim a Commit class with a piece of its text replaced. Return the globals of that class."""
    source = Path(commit.__file__).read_text()
    assert source.count(right) == 1
    planted = {"__name__": commit.__name__, "__package__": commit.__package__}
    exec(compile(source.replace(right, wrong), commit.__file__, "exec"), planted)  # noqa: S102
    monkeypatch.setattr(committing, "Commit", planted["Commit"])
    return planted


def test_the_checker_catches_an_abandoned_finish_that_invalidates_nothing(stack, pair, s3, start_daemon, monkeypatch):
    plant_in_commit(monkeypatch, "session.db.invalidate(tid, list(self._records))", "pass")
    site = Site(stack, pair, s3, start_daemon, SEED)
    for worker in site.workers:
        worker.calls = [("tpc_finish", 100)]
    wait_until(lambda: site.interrupter.tally["tpc_finish"] >= 8, "interrupts in tpc_finish")
    site.bank.wait_for_work(total=10)
    assert "torn read" in set(map(kind_of, verdict(site)))


MISHANDLED = ["interrupt swallowed", "interrupt changed", "failed by another's interrupt"]


def test_the_checker_catches_mishandled_interrupts(stack, pair, s3, start_daemon, monkeypatch):
    snapshot, bugs = Session.snapshot, itertools.cycle(MISHANDLED)

    def mishandle(session):
        try:
            return snapshot(session)
        except INTERRUPTS:
            bug = next(bugs)
            if bug == "interrupt swallowed":
                return session.last
            if bug == "interrupt changed":
                raise ClientDisconnected from None
            session.latest_link.close("an interrupt")
            raise

    monkeypatch.setattr(Session, "snapshot", mishandle)
    site = Site(stack, pair, s3, start_daemon, SEED)
    for worker in site.workers:
        worker.calm, worker.calls = True, [("lastTransaction", 6)]

    def reported():
        return {kind_of(error) for worker in site.workers for error in worker.history.errors}

    wait_until(lambda: reported() >= set(MISHANDLED), "each kind to be reported")
    assert set(map(kind_of, verdict(site))) >= set(MISHANDLED)


def test_a_run_fails_when_lost_replies_are_never_settled(stack, pair, s3, start_daemon, monkeypatch):
    planted = plant_in_commit(monkeypatch, '"pgjsonb_committed"', "QUESTION")
    planted["QUESTION"] = "no_such_call"
    monkeypatch.setattr(chaos_worker, "SETTLE", 3)
    site = Site(stack, pair, s3, start_daemon, SEED)
    site.interrupter.close()  # it would free those who wait
    with pytest.raises(AssertionError, match="hang: shim"):
        for _ in range(100):
            site.play("in_a_commit", "client", "finish", True, "cut")
    planted["QUESTION"] = "pgjsonb_committed"  # so that the workers can stop
    site.end_workload()
