"""A blob past bytea's limit passes through a daemon that stays small."""

import zlib

import pytest
from blob_steps import MIB, content, sizes_in_s3
from ZODB.blob import Blob

pytestmark = [pytest.mark.long, pytest.mark.timeout(1200)]

SIZE = 3 << 30


@pytest.mark.parametrize(
    "in_s3",
    [
        pytest.param(False, id="PostgreSQL", marks=pytest.mark.client("stock")),
        pytest.param(True, id="S3", marks=pytest.mark.client("shim")),
    ],
)
def test_three_gigabytes_in_under_200_megabytes(start_daemon, s3, clients, database, in_s3):
    # The test server is silent while it joins the parts.
    daemon = start_daemon(*s3.flags(), "--s3-timeout", "5m") if in_s3 else start_daemon()
    block, written, returned = content(MIB - 8), 0, 0
    with clients.db(daemon).transaction() as connection:
        connection.root.file = Blob()
        with connection.root.file.open("w") as file:
            for number in range(SIZE // MIB):
                chunk = number.to_bytes(8, "big") + block
                written = zlib.crc32(chunk, written)
                file.write(chunk)

    with clients.db(daemon).transaction() as connection, connection.root.file.open() as file:
        while chunk := file.read(MIB):
            returned = zlib.crc32(chunk, returned)
        assert (file.tell(), returned) == (SIZE, written)
    assert sizes_in_s3(database) == ([SIZE] if in_s3 else [])
    s3.assert_matches(database)
    peak = daemon.peak_memory
    print(f"the daemon's peak RSS: {peak / 1e6:.0f} MB")
    assert peak < 200e6
