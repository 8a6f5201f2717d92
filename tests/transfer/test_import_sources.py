"""The forms in which a FileStorage and its blobs arrive."""

import gzip
import shutil

import pytest
from transfer_files import Site, add_page, build_rich, fingerprint, pack_until, revisions
from transfer_steps import FREE, PRESERVING, first_blob
from ZODB.scripts import repozo


def back_up(site, folder, second, *flags):
    """Run repozo at that second of a minute in the past: it names its files by the time."""
    folder.mkdir(exist_ok=True)
    options = repozo.parseargs(["--backup", "--file", str(site.path), "--repository", str(folder), *flags])
    options.test_now = 2020, 1, 1, 0, 0, second
    repozo.do_backup(options)


def back_up_growth(site, folder, *flags):
    """A full backup and two incremental ones. Return the three files."""
    back_up(site, folder, 10, *flags)
    for second in 11, 12:
        with site.db() as db:
            add_page(db, f"at {second}", b"backed up")
        back_up(site, folder, second, *flags)
    full, *deltas = sorted(folder.glob("*10.fs*")) + sorted(folder.glob("*.deltafs*"))
    assert len(deltas) == 2
    return full, *deltas


def test_the_magic_of_python_2(site, target):
    site.patch(0, b"FS21")
    target.load(site, *PRESERVING)
    target.assert_holds(site)


def test_a_gzipped_file(site, target):
    packed = site.path.with_suffix(".fs.gz")
    packed.write_bytes(gzip.compress(site.path.read_bytes()))
    before = fingerprint(site.path.parent)
    target.load(packed, *PRESERVING)
    target.succeed("verify", packed)
    target.assert_holds(site)
    assert target.load(packed) == (0, 0, 0)
    assert fingerprint(site.path.parent) == before


def test_a_gzipped_file_that_fails_its_checksum_is_refused(pages, target):
    data = bytearray(gzip.compress(pages.path.read_bytes(), compresslevel=0))
    data[data.index(b"page-3")] ^= 1
    packed = pages.path.with_suffix(".fs.gz")
    packed.write_bytes(data)
    assert packed.name in target.refuse("import", packed, *PRESERVING)
    assert target.tids() == []


@pytest.mark.parametrize("flags", [[], ["--gzip"]], ids=["plain", "compressed"])
def test_a_repozo_folder_gives_its_newest_backup(site, target, tmp_path, flags):
    folder = tmp_path / "backups"
    back_up(site, folder, 0, *flags)
    with site.storage() as storage:
        pack_until(storage, site.history()[5].tid)
    back_up_growth(site, folder, *flags)
    folder = folder.rename(tmp_path / "moved since")
    before = fingerprint(folder)
    target.load(folder, "--blob-dir", site.blobs, *PRESERVING)
    target.succeed("verify", folder, "--blob-dir", site.blobs)
    target.assert_holds(site)
    assert fingerprint(folder) == before

    with site.db() as db:
        add_page(db, "after the backup")
    assert target.load(site) == (1, 2, 0)
    target.assert_holds(site)


@pytest.mark.parametrize("lost", [1, 2], ids=["middle", "last"])
def test_a_repozo_folder_that_lacks_a_part_is_refused(pages, target, tmp_path, lost):
    part = back_up_growth(pages, tmp_path / "backups")[lost]
    part.unlink()
    assert part.name in target.refuse("import", part.parent, "--blob-dir", pages.blobs, *PRESERVING)


def test_a_repozo_part_that_fails_its_checksum_is_refused(pages, target, tmp_path):
    _, part, _ = back_up_growth(pages, tmp_path / "backups")
    part.write_bytes(part.read_bytes().replace(b"at 11", b"at 99"))
    assert part.name in target.refuse("import", part.parent, "--blob-dir", pages.blobs, *PRESERVING)


@pytest.mark.parametrize(("layout", "marked"), [("lawn", True), ("lawn", False), ("bushy", False)])
def test_blob_layouts(target, tmp_path, layout, marked):
    site = Site.at(tmp_path / "site")
    site.blobs.mkdir()
    marker = site.blobs / ".layout"
    marker.write_text(layout)
    history = build_rich(site).history()
    if not marked:
        marker.unlink()
    target.load(site, *PRESERVING)
    assert target.export().history() == history


@pytest.mark.parametrize("place", ["var/filestorage/blobstorage", "var/blobstorage", "var/blobs"])
def test_blobs_are_found_in_their_usual_places(site, target, tmp_path, place):
    home = tmp_path / "Mes données 100% à jour"
    moved = Site(home / "var" / "filestorage" / "Größe 'alt'.fs", home / place)
    moved.path.parent.mkdir(parents=True)
    site.path.rename(moved.path)
    site.blobs.rename(moved.blobs)
    target.load(moved, *PRESERVING)
    target.assert_holds(moved)


def test_blobs_elsewhere_are_asked_for(site, target, tmp_path):
    moved = Site(site.path, site.blobs.rename(tmp_path / "pièces jointes"))
    assert "--blob-dir" in target.refuse("import", moved, *PRESERVING)
    assert "nowhere" in target.refuse("import", moved, "--blob-dir", tmp_path / "nowhere", *PRESERVING)
    target.load(moved, "--blob-dir", moved.blobs, *PRESERVING)
    target.assert_holds(moved)


def test_a_file_without_blobs_needs_no_folder(pages, target):
    shutil.rmtree(pages.blobs)
    assert target.load(pages, *PRESERVING) == (9, 17, 0)


@pytest.mark.parametrize("unreadable", [False, True], ids=["missing", "unreadable"])
def test_a_lost_blob_is_named_and_the_import_goes_on_once_it_is_back(site, target, unreadable):
    path = site.blob_path(*first_blob(site.history()[3:]))
    saved = path.rename(site.path.parent / "saved")
    if unreadable:
        path.mkdir()  # permissions would not stop root
    assert str(path) in target.refuse("import", site, *PRESERVING)
    if unreadable:
        path.rmdir()
    saved.rename(path)
    target.load(site, *PRESERVING)
    target.assert_holds(site)


def test_a_flag_accepts_a_lost_blob(site, target):
    history = site.history()
    oid, tid = first_blob(history[3:])
    path = site.blob_path(oid, tid)
    path.unlink()
    done = target.run(0, "import", site, "--accept-lost-blobs", *PRESERVING)
    assert str(path) in done.stdout + done.stderr
    assert target.tids() == [each.tid for each in history]
    assert target.database.value("SELECT count(*) FROM blob_state") == sum(bool(r.blob) for r in revisions(history)) - 1
    assert str(path) in target.run(1, "verify", site).stdout
    target.succeed("verify", site, "--accept-lost-blobs")
    assert [finding["kind"] for finding in target.check(1)["findings"] if finding["damage"]] == ["missing-blob"]


def test_free_mode_does_not_miss_the_blob_of_an_old_revision(site, target):
    site.blob_path(*first_blob(site.history()[2:])).unlink()
    target.load(site, *FREE)
    target.succeed("verify", site)


def test_a_wrong_source_is_called_what_it_is(site, target, tmp_path):
    empty, text, archive = tmp_path / "a.fs", tmp_path / "b.fs", tmp_path / "c.fs.gz"
    empty.touch()
    text.write_text("<zodb_db main>\n</zodb_db>\n")
    archive.write_bytes(gzip.compress(text.read_bytes()))
    mistakes = {
        site.path.with_suffix(".fs.index"): "index",
        empty: "empty",
        text: "not a FileStorage",
        archive: "not a FileStorage",
        site.path.parent: "folder",
        site.blobs: "folder",
        tmp_path / "d.fs": "no file",
    }
    for path, explanation in mistakes.items():
        message = target.refuse("import", path)
        assert str(path) in message and explanation in message.replace(str(path), "")
    assert target.database.value("SELECT to_regclass('object_state')") is None


def test_a_file_without_transactions_imports_nothing(target, tmp_path):
    site = Site.at(tmp_path / "site")
    with site.storage():
        assert target.load(site) == (0, 0, 0)
    assert target.export().path.read_bytes() == site.path.read_bytes()
