"""Where blobs go, and the settings that are refused at start."""

import pytest
from blob_steps import IN_PARTS, MIB, assert_holds, content, sizes_in_s3, write

from harness.daemons import run_command
from harness.s3 import ACCESS_KEY, SECRET_KEY

SIZES = [0, 1, MIB - 1, MIB, 5 * MIB + 1]


@pytest.mark.parametrize(
    ("flags", "in_s3"),
    [(None, []), ([], SIZES[3:]), (["--blob-threshold", "0"], SIZES), (["--blob-threshold", "never"], [])],
    ids=["no bucket", "tiered", "all S3", "never"],
)
def test_each_mode_places_blobs_by_size(start_daemon, s3, clients, database, flags, in_s3):
    daemon = start_daemon() if flags is None else start_daemon(*s3.flags(), *flags)
    contents = {f"of{size}": content(size) for size in SIZES}
    write(clients.db(daemon), **contents)

    assert_holds(clients.db(daemon), **contents)
    assert sizes_in_s3(database) == in_s3
    assert len(s3.keys("site/blobs/")) == len(in_s3)
    s3.assert_matches(database)


@pytest.mark.parametrize(("typed", "size"), [("1048576", MIB), ("100KB", 100_000), ("2MiB", 2 * MIB)])
@pytest.mark.client("stock")
def test_a_threshold_is_read_as_typed(start_s3_daemon, clients, database, typed, size):
    write(clients.db(start_s3_daemon("--blob-threshold", typed)), below=content(size - 1), at=content(size))
    assert sizes_in_s3(database) == [size]


@pytest.mark.client("stock")
def test_credentials_come_from_the_aws_environment(start_daemon, s3, clients, database):
    daemon = start_daemon(
        *s3.flags(),
        *("--s3-access-key", "", "--s3-secret-key", ""),
        env={"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY, "AWS_SESSION_TOKEN": ""},
    )
    write(clients.db(daemon), file=content(MIB))
    assert sizes_in_s3(database) == [MIB]


def test_a_large_blob_goes_up_in_parts_and_only_a_failed_part_again(daemon, s3, clients, database):
    s3.fail("503", "PUT", "partNumber=2", times=1)
    data = content(IN_PARTS)
    write(clients.db(daemon), file=data)

    assert s3.requests("PUT", "partNumber=1") == [""]
    assert s3.requests("PUT", "partNumber=2") == ["503", ""]
    assert_holds(clients.db(daemon), file=data)
    s3.assert_matches(database)


@pytest.mark.parametrize(
    ("flag", "value", "cause"),
    [
        ("--s3-bucket", "misspelt", "NoSuchBucket"),
        ("--s3-bucket", "", "no bucket"),
        ("--s3-access-key", "misspelt", "InvalidAccessKeyId"),
        ("--s3-secret-key", "misspelt-secret", "SignatureDoesNotMatch"),
        ("--s3-secret-key", "", "or neither"),
        ("--blob-threshold", "large", "large"),
        ("--blob-cache-size", "-1", "-1"),
    ],
)
def test_a_wrong_setting_stops_the_start(s3, database, tmp_path, flag, value, cause):
    serve = "serve", "--dsn", database.dsn, "--listen", "127.0.0.1:0", "--data-dir", tmp_path / "data"
    result = run_command(*serve, *s3.flags(), flag, value)

    assert result.returncode != 0
    assert cause in result.stderr
    assert flag in result.stderr
    assert SECRET_KEY not in result.stderr
    assert "misspelt-secret" not in result.stderr
