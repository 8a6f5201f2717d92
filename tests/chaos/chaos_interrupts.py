"""Raises exceptions in the workers' threads, at random places inside the shim.

Python runs a signal handler when a function begins or a C function returns. A profile function is called at those same
places, and may raise too. Unlike a handler it works in any thread, and it can keep out of ZODB's own code, which does
not survive an exception everywhere.
"""

import inspect
import os
import random
import sys
from collections import Counter

import pgjsonb_client
from harness.waiting import wait_until

SHIM = os.path.dirname(pgjsonb_client.__file__) + os.sep
SHARE = 0.4  # of the rounds that are aimed at; in many, the chosen place never comes
# The storage's calls, and about how many places a round passes in each. tpc_abort is left out:
# after an exception from it, ZODB keeps the transaction's changes in memory.
COMMIT_CALLS = [("tpc_vote", 150), ("tpc_finish", 150), ("tpc_finish", 150)]  # the most delicate, twice as often
CALLS = [("lastTransaction", 20), ("loadBefore", 300), ("tpc_begin", 30), ("store", 40), *COMMIT_CALLS]
BLOB_CALLS = [("loadBlob", 250), ("storeBlob", 60), *COMMIT_CALLS]


class ControlC(KeyboardInterrupt):
    pass


class Deadline(TimeoutError):  # noqa: N818
    """It is an OSError too, so the shim might take it for a broken socket."""


INTERRUPTS = ControlC, Deadline


class Interrupter:
    def __init__(self, seed):
        self._random, self._struck, self._closed = random.Random(seed), [], False

    @property
    def tally(self):
        return Counter(self._struck.copy())

    def aim(self, worker):
        """Perhaps choose a place in the round that this thread is about to play. `sys.setprofile(None)` ends that."""
        if self._closed or self._random.random() > SHARE:
            return
        call, places = self._random.choice(worker.calls)
        code = getattr(pgjsonb_client.ClientStorage, call).__code__
        places_left, inside = self._random.randrange(places), False

        def watch(frame, event, _):
            nonlocal places_left, inside
            if frame.f_code is code and event in ("call", "return"):
                inside = event == "call"
            if inside and event in ("call", "c_return") and is_target(frame.f_code):
                places_left -= 1
                if places_left < 0:
                    worker.interrupt = self._random.choice(INTERRUPTS)
                    self._struck.append(call)
                    raise worker.interrupt  # which also removes this function

        sys.setprofile(watch)

    def wait_for(self, count):
        wait_until(lambda: len(self._struck) >= count, f"{count} interrupts")

    def close(self):
        self._closed = True


def is_target(code):
    """Python drops an exception from a generator that it is closing."""
    return code.co_filename.startswith(SHIM) and not code.co_flags & inspect.CO_GENERATOR
