"""An import that runs again, or follows its source."""

import signal

import pytest
from transfer_files import STATUS, Site, add_page, build_pages, pack_until, rewrite, served_history, undo_last
from transfer_steps import FREE, PRESERVING
from ZODB.utils import z64

from harness.records import begin, record
from harness.waiting import PATIENCE

pytestmark = pytest.mark.client("shim")


def wait_imported(follower, target, db):
    follower.wait_for(lambda: db.lastTransaction() in target.tids(), "the commit to be imported")


@pytest.mark.long
@pytest.mark.parametrize("mode", [FREE, PRESERVING], ids=["free", "preserving"])
def test_a_run_for_each_few_transactions_ends_like_one_run(site, target, mode):
    whole = site.path.read_bytes()
    for _, _, end in site.spans()[2::3]:
        site.path.write_bytes(whole[:end])
        target.load(site, *mode)
    site.path.write_bytes(whole)
    target.load(site)
    assert target.load(site) == (0, 0, 0)
    target.succeed("verify", site)
    assert target.check()["damage"] == 0
    (target.assert_holds if mode == PRESERVING else target.assert_holds_newest)(site)


def test_a_killed_import_is_not_served_until_it_is_finished(site, target, s3, new_daemon, new_target, clients):
    target.flags += s3.flags()
    s3.fail("stall", "PUT")
    with target.spawn("import", site, *PRESERVING) as importer:
        importer.wait_for(lambda: "stall" in s3.requests("PUT"), "the large blob's upload")
    s3.heal()
    daemon = new_daemon(*s3.flags())
    daemon.spawn()
    assert daemon.process.wait(PATIENCE) == 1
    assert "import" in daemon.log.splitlines()[-1]
    for command in ["export", target.directory / "Half.fs"], ["verify", site], ["check"]:
        assert "import" in target.refuse(*command)

    target.load(site)
    assert served_history(clients.storage(daemon.start())) == site.history()
    unbroken = new_target()
    unbroken.load(site)
    assert target.indexes() == unbroken.indexes()


@pytest.mark.parametrize(("mode", "stop"), [(FREE, signal.SIGINT), (PRESERVING, signal.SIGTERM)], ids=["free", "all"])
def test_follow_keeps_up_and_catches_up_when_it_is_stopped(site, target, mode, stop):
    with site.db() as db, target.spawn("import", site, "--follow", *mode) as follower:
        follower.wait_following()
        assert target.tids()[-1] == db.lastTransaction()
        add_page(db, "live", b"while it follows")
        rewrite(db, "small", b"third draft")
        wait_imported(follower, target, db)
        undo_last(db)
        add_page(db, "final", b"just before the switch")
        follower.process.send_signal(stop)
        follower.expect_exit(0)
    target.succeed("verify", site)
    assert target.check()["damage"] == 0
    (target.assert_holds if mode == PRESERVING else target.assert_holds_newest)(site)


def test_follow_leaves_out_a_commit_that_votes_and_aborts(pages, target):
    with pages.db() as db:
        meta = begin(db.storage, [(db.storage.new_oid(), z64, record({"data": {"aborted": "x" * 5000}}))])
        db.storage.tpc_vote(meta)
        with target.spawn("import", pages, "--follow", *PRESERVING) as follower:
            try:
                follower.wait_following()
            finally:
                db.storage.tpc_abort(meta)
            add_page(db, "in its place", b"the first blob")
            wait_imported(follower, target, db)
            follower.process.terminate()
            follower.expect_exit(0)
    target.assert_holds(pages)


def test_follow_notices_a_pack(pages, target):
    history = pages.history()
    with pages.db() as db, target.spawn("import", pages, "--follow", *PRESERVING) as follower:
        follower.wait_following()
        pack_until(db.storage, db.lastTransaction())
        add_page(db, "after the pack")
        follower.expect_exit(1)
    assert "packed or replaced" in follower.log
    assert target.export().history() == history


@pytest.mark.parametrize("in_place", [False, True], ids=["renamed", "overwritten"])
def test_follow_notices_a_swap(pages, target, tmp_path, in_place):
    history, other = pages.history(), build_pages(Site.at(tmp_path / "other"), 12)
    with target.spawn("import", pages, "--follow", *PRESERVING) as follower:
        follower.wait_following()
        if in_place:
            pages.patch(0, other.path.read_bytes())
        else:
            other.path.replace(pages.path)
        follower.process.terminate()
        follower.expect_exit(1)
    assert "packed or replaced" in follower.log
    assert target.export().history() == history


def test_a_second_run_notices_a_changed_source(pages, target, tmp_path):
    target.load(pages, *PRESERVING)
    packed, older = pages.copy(tmp_path / "packed"), pages.copy(tmp_path / "older")
    with packed.db() as db:
        pack_until(db.storage, db.lastTransaction())
        for n in range(10):
            add_page(db, f"longer than before {n}")
    older.path.write_bytes(pages.path.read_bytes()[: pages.spans()[-1][0]])
    forked = older.copy(tmp_path / "forked")
    with forked.db() as db:  # the same offsets, and another last transaction
        add_page(db, "page-x")
        add_page(db, "page-y")
    for changed in packed, older, forked, build_pages(Site.at(tmp_path / "other"), 12):
        assert "packed or replaced" in target.refuse("import", changed)
    target.assert_holds(pages)


def test_a_pack_that_changed_only_what_a_later_run_imported_is_noticed(pages, target):
    target.load(pages, *PRESERVING)
    with pages.db() as db:
        add_page(db, "later")
    target.load(pages)
    pages.patch(pages.spans()[-1][0] + STATUS, b"p")
    assert "packed or replaced" in target.refuse("import", pages)


def test_a_target_that_holds_another_site_is_refused(pages, target, daemon, clients):
    add_page(clients.db(daemon), "ours")
    daemon.stop()
    before = target.tids(), target.indexes()
    assert "holds something else" in target.refuse("import", pages)
    assert (target.tids(), target.indexes()) == before
    daemon.start()


def test_a_target_that_was_written_since_the_import_is_refused(pages, target, start_daemon, clients):
    target.load(pages, *PRESERVING)
    daemon = start_daemon()
    add_page(clients.db(daemon), "on the new side")
    daemon.stop()
    with pages.db() as db:
        add_page(db, "on the old side")
    before = target.tids()
    assert "holds something else" in target.refuse("import", pages)
    assert target.tids() == before
    daemon.start()


def test_a_target_that_a_daemon_only_created_is_taken(pages, target, start_daemon):
    start_daemon(*PRESERVING).stop()
    assert "preserving" in target.refuse("import", pages, *FREE)
    target.load(pages)
    target.assert_holds(pages)


@pytest.mark.long
def test_two_imports_do_not_run_at_once(pages, target):
    with target.spawn("import", pages, "--follow", *PRESERVING) as follower:
        follower.wait_following()
        assert "import" in target.refuse("import", pages).splitlines()[-1]
        follower.process.terminate()
        follower.expect_exit(0)
    target.assert_holds(pages)
