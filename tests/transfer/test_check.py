"""`check` finds each kind of damage, and tells it from what is harmless."""

import pytest
from persistent.mapping import PersistentMapping
from transfer_files import LARGE, Site, delete_object, revisions
from transfer_steps import PRESERVING, ids_in
from ZODB.blob import Blob
from ZODB.utils import p64, u64

HUGE = 4 * LARGE  # too large for its row
NAMES = "folder", "page", "child", "small", "large", "dropped", "dropped_child"

# The finding, the object, its table, and an assignment or None to delete its row.
DAMAGE = [
    ("checksum", "page", "object_state", """state = jsonb_set(state, '{data,title}', '"now"')"""),
    ("checksum", "page", "object_history", """state = jsonb_set(state, '{data,title}', '"odd"')"""),
    ("checksum", "page", "object_state", "class_name = 'Another'"),
    ("refs", "page", "object_state", "refs = refs[2:]"),
    ("refs", "page", "object_history", "refs = refs || 0::bigint"),
    ("missing-blob", "small", "blob_state", None),
    ("damaged-blob", "small", "blob_state", "data = 'SMALL'"),
    ("damaged-blob", "large", "blob_state", "checksum = sha256('')"),
]


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    """root → folder → page → child, small and large; and out of reach, dropped → dropped_child."""
    site = Site.at(tmp_path_factory.mktemp("tree"))
    with site.db() as db:
        with db.transaction("Create") as connection:
            child, small, large, dropped_child = PersistentMapping(), Blob(b"small"), Blob(HUGE), PersistentMapping()
            page = PersistentMapping(title="old", child=child, small=small, large=large)
            folder, dropped = PersistentMapping(page=page), PersistentMapping(child=dropped_child)
            connection.root().update(folder=folder, dropped=dropped)
        with db.transaction("Edit") as connection:
            connection.root.folder["page"]["title"] = "new"
            del connection.root.dropped
    objects = folder, page, child, small, large, dropped, dropped_child
    return site, {name: u64(each._p_oid) for name, each in zip(NAMES, objects, strict=True)}


@pytest.fixture
def oids(tree, target):
    """The tree's oids by name, once it is imported."""
    site, oids = tree
    target.load(site, *PRESERVING)
    return oids


def found(report):
    return [(each["kind"], int(each["oid"], 16), each["damage"]) for each in report["findings"]]


def test_a_sound_database_has_only_its_opaque_record_to_report(site, target, database):
    target.load(site, *PRESERVING)
    report = target.check()
    assert found(report) == [("opaque", database.value("SELECT zoid FROM object_state WHERE raw = 'no pickle'"), False)]
    assert report["revisions"] == len(revisions(site.history()))
    assert report["blobs"] == sum(1 for revision in revisions(site.history()) if revision.blob)
    assert "opaque" in target.succeed("check")


def test_damage_is_found_and_its_object_named(oids, target, subtests):
    for kind, name, table, assignment in DAMAGE:
        with subtests.test(f"{table}: {assignment}"), target.planted(table, assignment, f"zoid = {oids[name]}"):
            assert found(target.check(1)) == [(kind, oids[name], True)]
    assert target.check()["findings"] == []


def test_a_dangling_reference_comes_with_its_path_from_the_root(oids, target):
    target.plant(f"DELETE FROM object_state WHERE zoid = {oids['child']}")
    [finding] = [each for each in target.check(1)["findings"] if each["kind"] == "dangling"]
    assert finding["damage"] and oids["child"] in ids_in(finding["detail"])
    assert [int(oid, 16) for oid in finding["path"]] == [0, oids["folder"], oids["page"]]
    assert {0, oids["folder"], oids["page"], oids["child"]} <= ids_in(target.run(1, "check").stdout)


def test_a_reference_to_a_deleted_object_dangles(tree, target, tmp_path):
    site, oids = tree[0].copy(tmp_path / "site"), tree[1]
    with site.storage() as storage:
        delete_object(storage, p64(oids["dropped_child"]))
    target.load(site, *PRESERVING)
    assert found(target.check()) == [("dangling", oids["dropped"], False)]

    with site.storage() as storage:
        delete_object(storage, p64(oids["child"]))
    target.load(site)
    assert ("dangling", oids["page"], True) in found(target.check(1))


def test_an_orphaned_blob_is_no_damage(oids, target):
    target.plant("INSERT INTO blob_state (zoid, tid, blob_size, checksum, data) VALUES (4660, 1, 1, sha256('x'), 'x')")
    assert found(target.check()) == [("orphaned-blob", 4660, False)]


def test_a_revision_without_its_transaction_is_damage(oids, target):
    target.plant("DELETE FROM transaction_log WHERE description = 'Create'")
    assert {each["kind"] for each in target.check(1)["findings"]} == {"log"}


def test_a_blob_that_lost_a_chunk_is_damage(oids, target):
    target.plant("DELETE FROM pgjsonb_blob_chunk WHERE n = (SELECT max(n) FROM pgjsonb_blob_chunk)")
    assert found(target.check(1)) == [("damaged-blob", oids["large"], True)]


def test_the_bucket_is_read_and_not_the_cache(tree, target, s3):
    site, oids = tree
    target.flags += s3.flags()
    target.load(site)
    assert target.check()["findings"] == []
    [key] = s3.keys()

    s3.path(key).write_bytes(HUGE[:-1] + b"?")
    assert found(target.check(1)) == [("damaged-blob", oids["large"], True)]
    assert oids["large"] in ids_in(target.run(1, "verify", site).stdout)

    s3.path(key).unlink()
    assert found(target.check(1)) == [("missing-blob", oids["large"], True)]
