"""A client's thread: it works in rounds, and notes how each ended."""

import faulthandler
import sys
import threading
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass, field

from chaos_interrupts import CALLS, INTERRUPTS, ControlC
from ZODB.POSException import ConflictError

import pgjsonb_client
from harness.waiting import PATIENCE, wait_until

PACK_AGE = 5  # seconds of history that a pack leaves
# Once a round has taken SLOW seconds the faults pause, and it has SETTLE more to end.
SLOW, SETTLE = 3, 25


@dataclass
class History:
    events: list = field(default_factory=list)  # sights and transfers, or filings, in order
    errors: list = field(default_factory=list)  # that no fault excuses; each begins with its kind, and a colon
    client: object = None  # the same for the threads of one storage


class Worker(threading.Thread):
    calls = CALLS  # at which interrupts are aimed

    def __init__(self, name, kind, client=None):
        super().__init__(name=name, daemon=True)
        self.kind, self.history, self.last_error = kind, History(client=client), None
        self.on_duty = threading.Event()  # while it is clear, no new round begins
        self.on_duty.set()
        self.calm = False  # while it is set, there are no faults to excuse an error
        self.began = None  # when the round that is under way did
        self.interrupter = None
        self.interrupt = None  # the class that was raised into that round

    def play_round(self, manager, *arguments):
        """Return "acknowledged", "refused", "unknown" or "interrupted"."""
        self.began, error = time.monotonic(), None
        try:
            if self.interrupter:
                self.interrupter.aim(self)
            self.work(manager, *arguments)
        except (Exception, ControlC) as raised:
            error = self.last_error = raised
        sys.setprofile(None)
        if error:
            with suppress(Exception):
                manager.abort()
        outcome = self._judge_interrupt(error) if self.interrupt else self._judge(error)
        self.began = self.interrupt = None
        return outcome

    def work(self, manager, *arguments):
        raise NotImplementedError

    def _report(self, kind, error):
        self.history.errors.append(f"{kind}: {self.name}: {''.join(traceback.format_exception(error, limit=-8))}")

    def _judge_interrupt(self, error):
        if error is None:
            self.history.errors.append(f"interrupt swallowed: {self.name} never got its {self.interrupt.__name__}")
        elif type(error) is not self.interrupt:
            self._report("interrupt changed", error)
        return "interrupted"

    def _judge(self, error):
        """The shim's ClientDisconnected promises that nothing was committed. The stock client's cannot."""
        if error is None:
            return "acknowledged"
        if isinstance(error, ConflictError):
            return "refused"
        if self.calm or isinstance(error, INTERRUPTS):
            self._report("failed by another's interrupt", error)
        elif self.kind == "shim" and isinstance(error, pgjsonb_client.ClientDisconnected):
            return "refused"
        elif self.kind == "shim" and not self._packed_away(error):
            self._report("error", error)
        return "unknown"

    def _packed_away(self, error):
        """A pack may have removed the log rows that tell what became of an old commit.

        A client that gives up only when its patience ends has had no answer at all, which nothing excuses.
        """
        waited = time.monotonic() - self.began
        return isinstance(error, pgjsonb_client.CommitOutcomeUnknown) and PACK_AGE < waited < PATIENCE

    def await_slow_round(self):
        """Fail if a round does not end though the faults have. The other workers' progress would hide that."""
        began = self.began
        if began is None or time.monotonic() - began < SLOW:
            return
        try:
            wait_until(lambda: self.began != began, timeout=SETTLE)
        except TimeoutError:
            faulthandler.dump_traceback(sys.__stderr__)
            raise AssertionError(f"hang: {self.name} is still in its round, {SETTLE} s after the faults") from None
