"""The daemon's cache. Each read is by a new client, so that it reaches the daemon."""

from blob_steps import MIB, assert_holds, content, read, write

from harness.waiting import PATIENCE, wait_until

DATA = content(MIB)


def cached(daemon):
    return list((daemon.data_dir / "blob-cache").iterdir())


def test_the_cache_is_bounded_and_keeps_the_latest(start_s3_daemon, s3, clients, tmp_path):
    daemon = start_s3_daemon("--blob-cache-dir", tmp_path / "cache", "--blob-cache-size", "250KB")
    contents = {name: content(100_000, name) for name in "abcd"} | {"larger": DATA}
    write(clients.db(daemon), **contents)
    reader = clients.db(daemon)
    for name, data in contents.items():
        assert_holds(reader, **{name: data})
        assert 0 < sum(path.stat().st_size for path in (tmp_path / "cache").iterdir()) <= 250_000

    assert_holds(clients.db(daemon), c=contents["c"], d=contents["d"])
    assert len(s3.requests("GET")) == 5
    assert_holds(clients.db(daemon), a=contents["a"])
    assert len(s3.requests("GET")) == 6


def test_the_cache_survives_a_restart_and_is_verified(daemon, s3, clients):
    write(clients.db(daemon), file=DATA)
    assert_holds(clients.db(daemon), file=DATA)
    daemon.restart()
    assert_holds(clients.db(daemon), file=DATA)
    assert len(s3.requests("GET")) == 1

    [path] = cached(daemon)
    for damaged in DATA[:1000], DATA[::-1]:
        path.write_bytes(damaged)
        assert_holds(clients.db(daemon), file=DATA)
    assert len(s3.requests("GET")) == 3


def test_many_readers_share_one_fetch_and_see_no_part_of_it(daemon, s3, clients, background):
    writer = clients.db(daemon)
    write(writer, file=DATA)
    readers = [clients.db(daemon) for _ in range(5)]
    s3.fail("stall-body", "GET", times=1)
    reads = [background(read, reader, "file") for reader in readers]
    wait_until(lambda: any(path.stat().st_size for path in cached(daemon)))
    write(writer, other=b"other requests go on")

    assert not any(future.done() for future in reads)
    s3.heal()
    assert all(future.result(PATIENCE) == DATA for future in reads)
    assert len(s3.requests("GET")) == 1


def test_a_kill_during_a_fetch_leaves_no_partial_file(daemon, s3, clients, background):
    write(clients.db(daemon), file=DATA)
    s3.fail("stall-body", "GET")
    reader = clients.db(daemon, wait_timeout=2)  # the shim waits that long to ask again
    reading = background(read, reader, "file")
    wait_until(lambda: any(path.stat().st_size for path in cached(daemon)))
    daemon.kill()
    assert reading.exception(PATIENCE)
    s3.heal()
    daemon.start()

    assert cached(daemon) == []
    assert_holds(clients.db(daemon), file=DATA)
