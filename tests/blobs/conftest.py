from concurrent.futures import ThreadPoolExecutor

import pytest


@pytest.fixture
def start_s3_daemon(start_daemon, s3):
    """A daemon that puts all blobs in the bucket and deletes at once, unless the flags say otherwise."""

    def start(*flags, **options):
        return start_daemon(*s3.flags(), "--blob-threshold", "0", "--s3-delete-after", "0", *flags, **options)

    return start


@pytest.fixture
def daemon(start_s3_daemon):
    return start_s3_daemon()


@pytest.fixture
def background(s3, clients):
    """background(function, *args) is a Future."""
    with ThreadPoolExecutor(8) as pool:
        yield pool.submit
        s3.heal()
