"""An import that is killed again and again while its source grows."""

import random
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from persistent.mapping import PersistentMapping
from transfer_files import Site, add_page, rewrite, undo_last

pytestmark = [pytest.mark.long, pytest.mark.timeout(900)]

KILLS = 15
PAGES = 20


def change(db, chance):
    name = f"page-{chance.randrange(PAGES)}"
    roll = chance.random()
    if roll < 0.2:
        rewrite(db, name, chance.randbytes(1_100_000 if roll < 0.005 else 2000))
    elif roll < 0.3:
        undo_last(db)
    else:
        with db.transaction("Edit") as connection:
            items = [PersistentMapping(text=chance.randbytes(100).hex()) for _ in range(chance.randrange(40))]
            connection.root()[name]["items"] = items


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("mode", ["free", "preserving"])
def test_it_ends_equal(target, new_target, tmp_path, mode, seed):
    site, flags = Site.at(tmp_path / "site"), ("--history-mode", mode)
    changes, moments, done = random.Random(seed), random.Random(-seed), threading.Event()

    def write():
        while not done.wait(0.02):
            change(db, changes)

    with site.db() as db, ThreadPoolExecutor() as pool:
        for n in range(PAGES):
            add_page(db, f"page-{n}", b"new")
        rewrite(db, "page-0", b"so that no undo removes a page")
        for _ in range(1000):
            change(db, changes)

        # The kills are spread over the time that a whole import takes on this machine.
        unbroken, start = new_target(), time.monotonic()
        unbroken.load(site, *flags)
        duration = time.monotonic() - start

        writer = pool.submit(write)
        try:
            for n in range(1, KILLS + 1):
                with target.spawn("import", site, "--follow", *flags) as importer:
                    time.sleep(moments.uniform(0, duration * n / KILLS))
                assert importer.process.returncode == -signal.SIGKILL, importer.log
            with target.spawn("import", site, "--follow", *flags) as importer:
                importer.wait_following()
                done.set()
                writer.result()
                importer.process.terminate()
                importer.expect_exit(0)
        finally:
            done.set()

    target.succeed("verify", site)
    assert target.check()["findings"] == []
    assert target.indexes() == unbroken.indexes()
    (target.assert_holds if mode == "preserving" else target.assert_holds_newest)(site)
