"""Files that are cut off or damaged."""

import re

import pytest
from transfer_files import LENGTH, STATUS, USER_LENGTH, add_page, newest, pack_until, undo_last
from transfer_steps import FREE, PRESERVING, assert_loads_newest
from ZODB.utils import p64

# Offsets in a record's header.
TRANSACTION_OFFSET, VERSION_LENGTH, DATA_LENGTH, DATA = 24, 32, 34, 42

# Each takes the span of a transaction, and gives an offset and the bytes to put there.
DAMAGE = {
    "length past the end": lambda start, first, end: (start + LENGTH, p64(1 << 20)),
    "length of all ones": lambda start, first, end: (start + LENGTH, b"\xff" * 8),
    "length too short": lambda start, first, end: (start + LENGTH, p64(end - start - 20)),
    "second length": lambda start, first, end: (end - 8, p64(7)),
    "unknown status": lambda start, first, end: (start + STATUS, b"?"),
    "status of an unfinished commit": lambda start, first, end: (start + STATUS, b"c"),
    "metadata length": lambda start, first, end: (start + USER_LENGTH, b"\xff\xff"),
    "zeros": lambda start, first, end: (start, bytes(end - start)),
    "record of another transaction": lambda start, first, end: (first + TRANSACTION_OFFSET, p64(4)),
    "record with a version": lambda start, first, end: (first + VERSION_LENGTH, b"\0\5"),
    "record length": lambda start, first, end: (first + DATA_LENGTH, p64(1 << 62)),
}


def assert_stops_in(target, site, span, *flags):
    start, _, end = span
    message = target.refuse("import", site, *flags)
    assert start <= int(re.search(r"damaged at offset (\d+)", message)[1]) < end, message


def test_a_copy_cut_off_anywhere_gives_its_whole_transactions(pages, target):
    whole, history, spans = pages.path.read_bytes(), pages.history(), pages.spans()
    cuts = (
        lambda start, first, end: start + 1,
        lambda start, first, end: start + STATUS,
        lambda start, first, end: first - 1,
        lambda start, first, end: first,
        lambda start, first, end: first + DATA - 1,
        lambda start, first, end: first + DATA + 10,
        lambda start, first, end: end - 8,
        lambda start, first, end: end - 1,
    )
    for n, cut in enumerate(cuts, 1):
        pages.path.write_bytes(whole[: cut(*spans[n])])
        assert "cut off" in target.succeed("import", pages, *PRESERVING)
        assert target.tids() == [each.tid for each in history[:n]]
    target.succeed("verify", pages)

    pages.path.write_bytes(whole)
    assert "cut off" not in target.succeed("import", pages)
    target.assert_holds(pages)


@pytest.mark.client("stock")
def test_a_cut_off_copy_is_served_as_of_its_last_whole_transaction(site, target, start_daemon, clients):
    history = site.history()
    site.path.write_bytes(site.path.read_bytes()[:-20])
    assert "cut off" in target.succeed("import", site, *FREE)
    assert_loads_newest(clients.storage(start_daemon()), history[:-1])


@pytest.mark.parametrize("mode", [FREE, PRESERVING], ids=["free", "preserving"])
def test_a_whole_copy_of_a_packed_file_completes_a_cut_off_one(site, target, mode):
    with site.storage() as storage:
        pack_until(storage, storage.lastTransaction())
    whole = site.path.read_bytes()
    site.path.write_bytes(whole[: site.spans()[2][1]])
    assert "cut off" in target.succeed("import", site, *mode)
    site.path.write_bytes(whole)
    target.load(site)
    assert target.load(site) == (0, 0, 0)
    target.succeed("verify", site)
    assert target.check()["damage"] == 0
    target.assert_holds_newest(site)


def test_an_unfinished_last_commit_is_left_out(pages, target):
    history = pages.history()
    pages.patch(pages.spans()[-1][0] + STATUS, b"c")
    target.load(pages, *PRESERVING)
    assert target.export().history() == history[:-1]


def test_damage_in_the_middle_stops_the_import_at_its_offset(pages, target, subtests):
    whole, history, span = pages.path.read_bytes(), pages.history(), pages.spans()[4]
    for name, damage in DAMAGE.items():
        with subtests.test(name):
            pages.path.write_bytes(whole)
            pages.patch(*damage(*span))
            assert_stops_in(target, pages, span, *PRESERVING)
            assert target.tids() == [each.tid for each in history[:4]]
    assert target.export().history() == history[:4]

    pages.path.write_bytes(whole)
    assert target.load(pages) == (5, 10, 0)
    target.assert_holds(pages)


def test_a_damaged_length_is_no_cut_even_in_a_file_that_is_cut_off_too(pages, target):
    span = pages.spans()[4]
    pages.path.write_bytes(pages.path.read_bytes()[:-20])
    pages.patch(*DAMAGE["length past the end"](*span))
    assert_stops_in(target, pages, span)


def test_a_damaged_length_of_the_last_transaction_is_no_cut(pages, target):
    span = pages.spans()[-1]
    pages.patch(*DAMAGE["length past the end"](*span))
    assert_stops_in(target, pages, span)


def test_free_mode_keeps_what_was_current_before_the_damage(pages, target):
    history, span = pages.history(), pages.spans()[4]
    pages.patch(*DAMAGE["second length"](*span))
    assert_stops_in(target, pages, span, *FREE)
    assert newest(target.export().history()) == newest(history[:4])
    done = target.run(1, "verify", pages)
    assert "damaged at offset" in done.stdout + done.stderr


def test_a_wrong_back_pointer_is_damage(pages, target, subtests):
    with pages.db() as db:
        undo_last(db)
        add_page(db, "after")
    history, span = pages.history(), pages.spans()[-2]
    with pages.iterator() as iterator:
        offsets = [{record.oid: record.pos for record in each} for each in iterator]
    root, other = sorted(offsets[1])
    wrong = {
        "to itself": offsets[-2][root],
        "forward": offsets[-1][root],
        "to another object": offsets[1][other],
        "between records": offsets[1][root] + 3,
        "past the end": 1 << 63,
    }
    for name, pointer in wrong.items():
        with subtests.test(name):
            pages.patch(offsets[-2][root] + DATA, p64(pointer))
            assert_stops_in(target, pages, span, *PRESERVING)
            assert target.tids() == [each.tid for each in history[:-2]]


def test_zeros_after_the_last_transaction_are_a_cut(pages, target):
    history = pages.history()
    pages.path.write_bytes(pages.path.read_bytes() + bytes(200_000))
    assert "cut off" in target.succeed("import", pages, *PRESERVING)
    assert target.export().history() == history
