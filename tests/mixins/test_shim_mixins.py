"""ZODB's own storage tests on the shim. They come from the installed ZODB, and run unchanged."""

import doctest
import os
import unittest

import mixin_cases as cases
import pytest
from ZODB.tests import racetest, testblob, util

# Many of these tests work in threads, whose failures would otherwise be mere warnings.
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")]

# With the number of tests that each has.
CASES = {
    cases.Preserving: 90,
    cases.Free: 67,
    cases.Wrapped: 7,
    cases.Recovery: 5,
    cases.RecoveryFromFile: 5,
    cases.RecoveryToFile: 5,
}

NO_GC_ARGUMENT = "pack(gc=False) is FileStorage's; here it is a setting of the database"
CANNOT_APPLY = {
    (cases.Preserving, "testPackAllRevisionsNoGC"): NO_GC_ARGUMENT,
    (cases.Free, "testPackAllRevisionsNoGC"): NO_GC_ARGUMENT,
    (cases.Free, "testLoadBeforeUndo"): "this mode has no undo",
    (cases.Free, "testUndoZombie"): "this mode has no undo",
    (cases.Free, "test_race_external_invalidate_vs_disconnect"): "it fills the machine, so it runs in one mode only",
}

# These run, and must fail: one that passes has to leave the list.
KNOWN_FAILURES = {
    "test_blobs[blob_packing_txt]": "it looks for FileStorage's blob files, and the shim has only a cache",
}
if os.geteuid() == 0:
    KNOWN_FAILURES["test_blobs[blob_transaction_txt]"] = "root can write to a read-only blob file"

SELECTED = [(case, name) for case in CASES for name in cases.names(case) if (case, name) not in CANNOT_APPLY]


def blob_tests(factory):
    suite = testblob.storage_reusable_suite("", factory, test_blob_storage_recovery=True, test_packing=True)
    return {test.id().rpartition(".")[2]: test for group in suite for test in group}


BLOB_TESTS = list(blob_tests(None))


@pytest.fixture(autouse=True)
def known_failure(request):
    if reason := KNOWN_FAILURES.get(request.node.name):
        request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


@pytest.fixture
def databases(start_daemon, new_database, tmp_path):
    databases = cases.Databases(start_daemon, new_database, tmp_path)
    yield databases
    databases.close()


def run(test):
    try:
        test.setUp()
        getattr(test, test._testMethodName)()
    except unittest.SkipTest as skip:
        pytest.fail(f"the test skipped itself: {skip}")
    finally:
        test.tearDown()
        assert test.doCleanups()


def test_no_test_drops_out():
    assert {case: len(cases.names(case)) for case in CASES} == CASES
    assert len(SELECTED) == sum(CASES.values()) - len(CANNOT_APPLY), "a name that is left out is misspelt"
    races = cases.names(racetest.RaceTests)
    assert len(races) == 3 and {(cases.Preserving, name) for name in races} <= set(SELECTED)
    assert len(BLOB_TESTS) == 22


@pytest.mark.parametrize(("case", "name"), SELECTED, ids=lambda value: getattr(value, "__name__", value))
def test_mixin(case, name, databases):
    test = case(name)
    test.databases = databases
    run(test)


@pytest.mark.parametrize("name", BLOB_TESTS)
def test_blobs(name, databases):
    run(blob_tests(databases.open)[name])


def test_external_gc(databases, tmp_path):
    storage = databases.open(blob_dir=tmp_path / "cached", cache_size=0)

    def pack(*args, pack=storage.pack):
        """A pack tells no cache what it removed. ZEO's run of this test empties them too."""
        pack(*args)
        for path in (tmp_path / "cached").rglob("*.blob"):
            path.unlink()

    storage.pack = pack
    databases.turn_gc_off()
    (test,) = doctest.DocFileSuite(
        "IExternalGC.test",
        package="ZODB.tests",
        globs={"create_storage": lambda: storage},
        setUp=util.setUp,
        tearDown=util.tearDown,
        checker=util.checker,
    )
    run(test)
