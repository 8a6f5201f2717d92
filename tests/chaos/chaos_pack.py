"""The workload's pack, which runs again and again."""

import re
import threading
from collections import Counter

from chaos_worker import PACK_AGE

from harness.daemons import run_command
from harness.waiting import PATIENCE, wait_until

REST = 0.5  # seconds between packs
SUMMARY = re.compile(r"Removed (?P<objects>\d+) objects, (?P<revisions>\d+) revisions and (?P<blobs>\d+) blobs")


class Packer(threading.Thread):
    """A fault may make any pack fail. The next one must take up its work."""

    def __init__(self, dsn):
        super().__init__(name="packer", daemon=True)
        self.tally, self._dsn, self._stopping, self._last_error = Counter(), dsn, threading.Event(), None
        self.packing = threading.Lock()  # whoever holds it keeps the next pack from starting
        self.start()

    def run(self):
        while not self._stopping.wait(REST):
            with self.packing:
                packed = run_command("pack", "--dsn", self._dsn, "--days", f"{PACK_AGE / 86400:.8f}")
            if packed.returncode == 0:
                removed = SUMMARY.search(packed.stdout).groupdict()
                self.tally.update({f"{what} removed": int(count) for what, count in removed.items()}, finished=1)
            else:
                self.tally["failed"] += 1
                self._last_error = packed.stderr

    def wait_for_garbage(self):
        """Return when one more pack has finished, and packs have removed objects and blobs."""
        before = self.tally["finished"]

        def done():
            return self.tally["finished"] > before and self.tally["objects removed"] and self.tally["blobs removed"]

        try:
            wait_until(done, "a pack to collect garbage")
        except TimeoutError:
            print(self.tally, self._last_error)
            raise

    def close(self):
        self._stopping.set()
        self.join(2 * PATIENCE)
        assert not self.is_alive(), "the pack hangs"
