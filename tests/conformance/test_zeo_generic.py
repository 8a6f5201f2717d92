"""ZEO's own FullGenericTests, with the daemon in the place of ZEO's server.

They include ZODB's race tests. The long one is long only by a mark for zope.testrunner,
which nothing here reads, so it always runs in full.
"""

import unittest

import pytest
from ZEO.tests import forker, testZEO
from ZODB.tests import racetest

# Many of these tests work in threads, whose failures would otherwise be mere warnings.
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning")]

# The stock client cannot run an application's resolver during an undo.
# test_refused_undo.py has what the daemon does instead.
NEED_A_RESOLVER_IN_UNDO = [
    "testUndoConflictResolution",
    "testUndoMultipleConflictResolution",
    "testUndoMultipleConflictResolutionReversed",
]


def names(case, prefix):
    return [name for name in dir(case) if name.startswith(prefix)]


# ZEO runs the methods of both prefixes; unittest and pytest would find only the first.
TESTS = names(testZEO.FullGenericTests, "test")
CHECKS = names(testZEO.FullGenericTests, "check")
SELECTED = [name for name in TESTS + CHECKS if name not in NEED_A_RESOLVER_IN_UNDO]


def test_no_test_drops_out():
    assert (len(TESTS), len(CHECKS)) == (85, 22)
    assert len(SELECTED) == 85 + 22 - len(NEED_A_RESOLVER_IN_UNDO), "a name that is left out is misspelt or repeated"
    races = names(racetest.RaceTests, "test")
    assert len(races) == 3 and set(races) <= set(SELECTED)


@pytest.mark.parametrize("name", SELECTED)
def test_generic(name, daemon, protocol, monkeypatch):
    monkeypatch.setattr(forker, "start_zeo_server", lambda *args, **options: (daemon.address, lambda: None))
    case = testZEO.FullGenericTests(name)
    case.getConfig = lambda: ""
    case.setUp()
    try:
        assert case._storage.protocol_version == protocol.encode()
        getattr(case, name)()
    except unittest.SkipTest as skip:
        pytest.fail(f"the test skipped itself: {skip}")
    finally:
        case.tearDown()
        assert case.doCleanups()
