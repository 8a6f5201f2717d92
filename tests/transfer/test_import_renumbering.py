"""Files whose tids do not rise. ZODB's own copy is the oracle for the new ones."""

import signal
from contextlib import closing

import pytest
from transfer_files import Site, add_page, attachment_of, rewrite, undo_last
from transfer_steps import FREE, PRESERVING
from ZODB.BaseStorage import copy
from ZODB.FileStorage import FileIterator, FileStorage
from ZODB.utils import p64, u64

HOUR = 60 << 32
RECORD_TID = 8  # offset in a record's header


def set_tid(site, n, tid, records=True):
    """Give a transaction another tid, and perhaps its records and their blobs too."""
    with site.iterator() as iterator:
        found = [[(r.pos, r.oid, r.tid) for r in each] for each in iterator][n]
    site.patch(site.spans()[n][0], p64(tid))
    for offset, oid, old in found if records else []:
        site.patch(offset + RECORD_TID, p64(tid))
        if site.blob_path(oid, old).exists():
            site.blob_path(oid, old).rename(site.blob_path(oid, p64(tid)))


class WithoutBackPointers(FileStorage):
    """ZODB's copy fails at a back pointer into a transaction that it has renumbered."""

    def restore(self, oid, serial, data, version, prev_txn, transaction):
        super().restore(oid, serial, data, version, None, transaction)


def zodb_copy(site, directory):
    """The site as ZODB mends it. Its records keep their tids, and so its blobs their names."""
    mended = site.copy(directory)
    to = WithoutBackPointers(str(mended.path), create=True)
    with closing(to), closing(FileIterator(str(site.path))) as source:
        copy(source, to)
    return mended


def contents(history):
    return [(t.tid, t.description, {oid: (r.data, r.blob) for oid, r in t.revisions.items()}) for t in history]


@pytest.fixture
def drafts(tmp_path):
    """Six transactions. The third writes a blob, and the fifth points back to it."""
    site = Site.at(tmp_path / "drafts")
    with site.db() as db:
        add_page(db, "page", b"first")
        rewrite(db, "page", b"second")
        rewrite(db, "page", b"a mistake")
        undo_last(db)
        add_page(db, "other", b"other")
    site.path.with_suffix(".fs.index").unlink()
    return site


def go_back(site, records=True):
    set_tid(site, 2, u64(site.history()[1].tid) - HOUR, records)


def jump_ahead(site):
    set_tid(site, 1, u64(site.history()[1].tid) + 24 * HOUR)


# Each disorders a site, and comes with the number of transactions that are then renumbered.
DISORDERS = {
    "one goes back": (go_back, 1),
    "one goes back, and not its records": (lambda site: go_back(site, records=False), 1),
    "two are equal": (lambda site: set_tid(site, 2, u64(site.history()[1].tid), records=False), 1),
    "one is in the future": (jump_ahead, 4),
}


@pytest.mark.parametrize("disorder", DISORDERS)
def test_transactions_are_renumbered_as_zodb_would(drafts, target, tmp_path, disorder):
    upset, count = DISORDERS[disorder]
    upset(drafts)
    expected = zodb_copy(drafts, tmp_path / "mended").history()
    note = f"{count} of its transactions are renumbered"
    assert note in target.succeed("import", drafts, *PRESERVING)
    imported = target.export().history()
    assert contents(imported) == contents(expected)
    assert [r.data_txn for r in imported[4].revisions.values()] == [expected[2].tid]
    assert note in target.succeed("verify", drafts)
    assert target.check()["damage"] == 0
    assert target.load(drafts) == (0, 0, 0)


def test_records_with_a_lower_tid_than_their_transaction_keep_their_blobs_and_back_pointers(drafts, target):
    tid = u64(drafts.history()[2].tid)
    go_back(drafts)
    set_tid(drafts, 2, tid, records=False)  # as ZODB's copy leaves them
    assert "renumbered" not in target.succeed("import", drafts, *PRESERVING)
    imported = target.export().history()
    assert contents(imported) == contents(drafts.history())
    assert [r.data_txn for r in imported[4].revisions.values()] == [imported[2].tid]
    target.succeed("verify", drafts)


def test_free_mode_serves_what_is_last_in_the_file(drafts, target, start_daemon, clients):
    drafts.path.write_bytes(drafts.path.read_bytes()[: drafts.spans()[2][2]])
    go_back(drafts)
    target.load(drafts, *FREE)
    target.succeed("verify", drafts)
    assert attachment_of(clients.db(start_daemon()), "page") == b"second"


def test_later_runs_and_follow_give_the_same_tids(drafts, target, tmp_path):
    jump_ahead(drafts)
    expected = zodb_copy(drafts, tmp_path / "mended").history()
    whole, ends = drafts.path.read_bytes(), [end for _, _, end in drafts.spans()]
    for end in ends[2:4]:
        drafts.path.write_bytes(whole[:end])
        target.load(drafts, *PRESERVING)
    with target.spawn("import", drafts, "--follow") as following:
        following.wait_following()
        drafts.patch(ends[3], whole[ends[3] :])
        following.wait_for(lambda: len(target.tids()) == len(expected), "the last transaction")
        following.process.send_signal(signal.SIGINT)
        following.expect_exit(0)
    assert "4 of its transactions are renumbered" in following.log
    imported = target.export().history()
    assert contents(imported) == contents(expected)
    assert [r.data_txn for r in imported[4].revisions.values()] == [expected[2].tid]
    target.succeed("verify", drafts)


def test_another_transaction_under_the_same_new_tid_is_noticed(drafts, target, tmp_path):
    jump_ahead(drafts)
    target.load(drafts, *PRESERVING)
    fork = drafts.copy(tmp_path / "fork")
    for site, name in (drafts, "one"), (fork, "another"):
        with site.db() as db:
            add_page(db, name)
    assert target.load(drafts) == (1, 2, 0)
    assert "packed or replaced" in target.refuse("import", fork)
